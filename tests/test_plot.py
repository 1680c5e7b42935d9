"""What the pictures contain, read back from their artists."""

import subprocess
import sys
from types import SimpleNamespace

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vujax as vu
from examples import picture
from vujax import plot


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def artist(ax, start):
    (found,) = (a for a in ax.get_children() if str(a.get_label()).startswith(start))
    return found


def subdifferential(ax, centre):
    patch = artist(ax, "subdifferential")
    return (patch.get_xy() - centre) / float(patch.get_label().partition("×")[2] or 1)


def test_the_example(tmp_path):
    axes = picture.main(tmp_path / "picture.png")
    assert plt.imread(tmp_path / "picture.png").std() > 0
    path = artist(axes["P"], "fast track").get_xydata()
    path = path[np.isfinite(path[:, 0])]
    assert len(path) > 150
    assert_allclose(np.linalg.norm(path - [0, 2], axis=1), 2)
    corners = np.unique(subdifferential(axes["P"], [1.2, 0.4]).round(9), axis=0)
    assert_allclose(corners, [[0, 1], [1.2, -0.6]])
    kinks = {name: np.diff(axes[name].lines[0].get_ydata(), 2)[199] for name in "UV"}
    assert kinks["U"] < 1e-4 < 1e-3 < kinks["V"]


def test_a_plane_through_a_pytree_shows_the_shadow_of_the_subdifferential():
    f = vu.separable({"a": 2 * vu.L2Norm(), "b": vu.L1Norm()})
    x = {"a": np.zeros(3), "b": 1.0}
    plane = [{"a": a, "b": 0.0} for a in np.array([[1.0, 1, 0], [0, 1, 1]])]
    ax = plot.decomposition(f, x, plane=plane)
    assert_allclose(np.linalg.norm(subdifferential(ax, 0), axis=1), 2)
    assert artist(ax, "V").get_label() == "V is the whole plane"
    with pytest.raises(ValueError, match="independent"):
        plot.decomposition(f, x, plane=[plane[0]] * 2)
    with pytest.raises(ValueError, match="NONFINITE"):
        plot.decomposition(f, x | {"b": np.nan})


def test_a_constraint_adds_its_normal_cone():
    ax = plot.decomposition(vu.InBox(0.0, 9.0) + vu.smooth(jnp.sum), np.zeros(2))
    corners = subdifferential(ax, 0)
    assert_allclose(corners.max(0), 1)
    assert (corners.min(0) < -10).all()


def test_convergence_stops_at_the_last_step():
    history = SimpleNamespace(
        value=jnp.array([5, 2, 1, np.nan]), stationarity=jnp.array([1, 1e-3, 1e-9, np.nan])
    )
    ax = plot.convergence(SimpleNamespace(history=history))
    assert_allclose(artist(ax, "stationarity").get_ydata(), history.stationarity)
    assert_allclose(artist(ax, "gap").get_ydata(), [4, 1, np.nan, np.nan])
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(SimpleNamespace(history=None))


def test_only_the_plots_need_matplotlib():
    code = "import sys; sys.modules['matplotlib'] = None; import vujax; print(1); import vujax.plot"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert run.stdout == "1\n"
    assert "pip install 'vujax[plot]'" in run.stderr
