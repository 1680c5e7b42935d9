"""Every matrix product asks for full precision, which only an accelerator would show."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vujax as vu

Y = np.diag([1.0, 2.0])


@jax.custom_jvp
def square(y):
    return y @ y


square.defjvp(lambda p, t: (square(*p), p[0] @ t[0] + t[0] @ p[0]))
F = vu.compose(vu.Max(), square)


def coarse(function):
    lines = jax.jit(function).lower(Y).as_text().splitlines()
    return [line for line in lines if "dot_general" in line and "HIGHEST" not in line]


@pytest.mark.parametrize("function", [F, jax.grad(F), jax.grad(lambda y: vu.u_grad(F)(y).sum())])
def test_phi_and_its_rules(function):
    assert coarse(function) == []


@pytest.mark.parametrize(
    "h", [vu.MaxEigenvalue(), vu.NuclearNorm(), vu.SpectralNorm(), vu.InPSDCone()], ids=repr
)
def test_methods_and_their_derivatives(h):
    def methods(y):
        model = h.local_model(y, jnp.zeros_like(y))
        slope = jax.grad(jax.jit(lambda y: h.prox(y, 1.0).sum()))(y)
        return slope, model, model.project(y), model.project_v(y), model.equations(y)

    assert coarse(methods) == []
