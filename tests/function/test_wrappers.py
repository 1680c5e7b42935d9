"""Weighted terms keep every hook, and results print their status."""

import jax
import jax.numpy as jnp
import numpy as np

import vujax as vu
from vujax._function.outer import Weighted, WeightedModel
from vujax._function.protocol import Outer


def test_a_subclass_hook_reaches_a_weighted_term():
    class Named(vu.L1Norm):
        def nickname(self):
            return "lasso"

    h = Named().weighted(2.0).weighted(3.0)
    assert (h.nickname(), h.is_entrywise, h.value(jnp.ones(2))) == ("lasso", True, 12)
    assert not hasattr(h, "missing")


def test_no_wrapper_falls_back_on_a_default():
    for wrapper, protocol in (Weighted, Outer), (WeightedModel, vu.LocalModel):
        hooks = {name: hook for name, hook in vars(protocol).items() if name[0] != "_"}
        assert [name for name, hook in hooks.items() if getattr(wrapper, name) is hook] == []


def test_a_status_prints_by_name_and_stays_an_integer():
    xs = np.array([[1.0, 0.0], [np.nan, 0.0], [0.0, 0.0]])
    batch = vu.batch_decompose(vu.L1Norm(), xs)
    assert "status={OK: 2, NONFINITE: 1}" in repr(batch)
    assert "status=NONFINITE" in str(jax.tree.map(lambda a: a[1], batch))
    assert "status=(3,)" in repr(jax.tree.map(np.shape, batch))
    assert batch.status.dtype == np.int32
