"""When a call is traced anew, and when its program is freed."""

import dataclasses
import gc
import threading
import types
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vujax as vu

X = np.array([1.0, 3.0])
USES = {
    "decompose": lambda phi: vu.decompose(vu.compose(vu.Max(), phi), X),
    "partial": lambda phi: vu.decompose(vu.compose(vu.Max(), jax.tree_util.Partial(phi)), X),
    "argument": lambda phi: vu.decompose(CALLS_ITS_ARGUMENT, X, phi),
    "u_hvp": lambda phi: vu.u_hvp(vu.compose(vu.Max(), phi), X, X),
    "streamed": lambda phi: vu.batch_map(phi, np.ones((5, 2)), chunk_size=2),
    "batch": lambda phi: vu.batch_decompose(vu.compose(vu.Max(), phi), jnp.ones((3, 2))),
}
CALLS_ITS_ARGUMENT = vu.compose(vu.Max(), lambda x, phi: phi(x))


@pytest.mark.parametrize("use", USES)
def test_data_dies_with_the_function_that_closes_over_it(use):
    def once():
        data = np.eye(2)
        USES[use](lambda x: data @ x)
        return weakref.ref(data)

    data = once()
    gc.collect(), gc.collect()
    assert data() is None


@dataclasses.dataclass
class Config:
    scale: np.ndarray

    def __call__(self, x):
        return self.scale * x


class Plain:
    def __init__(self, scale):
        self.scale, self.lock = scale, threading.Lock()


@pytest.mark.parametrize("kind", [Config, Plain, types.SimpleNamespace])
def test_a_changed_argument_changes_the_result(kind):
    f, config = vu.compose(vu.Max(), lambda x, c: c.scale * x), kind(scale=np.ones(2))
    assert vu.decompose(f, X, config).value == 3
    config.scale[0] = 10
    assert vu.decompose(f, X, config).value == 10


def test_a_changed_phi_without_a_hash_changes_the_result():
    f = vu.compose(vu.Max(), phi := Config(np.ones(2)))
    assert vu.decompose(f, X).value == 3
    phi.scale = 2.0
    assert vu.decompose(f, X).value == 6


def test_new_weights_and_equal_arguments_are_not_traced_again():
    chex.clear_trace_counter()

    class Model:
        @chex.assert_max_traces(n=1)
        def phi(self, x, config, name):
            return config.scale * x

    model, config = Model(), Config(np.ones(2))
    for weight in 1.0, 2.0:
        f = weight * vu.compose(vu.Max(), model.phi)
        assert vu.decompose(f, X, config, "name").value == 3 * weight
