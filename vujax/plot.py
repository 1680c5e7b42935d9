"""Pictures of a function near a point, and of a solver's progress. They need matplotlib."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._chain_rule.decomposition import Decomposition
from vujax._chain_rule.kernel import decompose
from vujax._chain_rule.local import Local
from vujax._chain_rule.regularity import steepest
from vujax._function.function import Function
from vujax._function.local_model import farthest
from vujax._function.status import Status
from vujax._geometry.track import fast_track
from vujax._jax.compile import compiled
from vujax._jax.layout import Layout, as_arrays
from vujax._jax.pytree import PyTree
from vujax._linalg.arrays import epsilon, join, probe, split

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("vujax.plot needs matplotlib: pip install 'vujax[plot]'.") from error

__all__ = ["convergence", "decomposition", "profiles"]

_U, _V, _TRACK, _GRADIENT = "#0072B2", "#D55E00", "#009E73", "#AA3377"


class _Point:
    """A point x, with vectors like it as flat NumPy arrays."""

    def __init__(self, x: PyTree, d: Decomposition) -> None:
        if d.status not in (Status.DEGENERATE, Status.INNER_KINK) or d.dim_v < 0:
            d.check()
        self.layout, self.d = Layout.of(as_arrays(x)), d
        self.x = self.flat(x)

    def flat(self, w: PyTree) -> np.ndarray:
        return np.asarray(join(self.layout.flatten(w)))

    def across(self, w: np.ndarray) -> np.ndarray:
        return self.flat(self.d.project_v(_shaped(self.layout, w)))

    def directions(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """A unit vector in U and one in V, or None for a subspace that is only the origin."""
        anywhere = np.asarray(probe([jnp.asarray(self.x)])[0])
        across = self.across(anywhere)
        u, v = (w / (np.linalg.norm(w) or 1) for w in (anywhere - across, across))
        return u if self.d.dim_u else None, v if self.d.dim_v else None

    def plane(self, given: tuple[PyTree, PyTree] | None) -> tuple[np.ndarray, tuple[str, str]]:
        """Two orthonormal rows, and their names."""
        if given is not None:
            rows = np.array([self.flat(w) for w in given])
            if len(rows) != 2 or not np.isfinite(rows).all() or np.linalg.matrix_rank(rows) < 2:
                raise ValueError("plane must be two independent directions, each shaped like x.")
            q, r = np.linalg.qr(rows.T)
            return (q * np.sign(np.diag(r))).T, ("first direction", "second direction")
        if self.x.size < 2:
            raise ValueError("A plane needs at least two variables. Use vujax.plot.profiles.")
        u, v = self.directions()
        if self.x.size == 2 or u is None or v is None:
            return np.eye(2, self.x.size, dtype=self.x.dtype), ("$x_1$", "$x_2$")
        return np.array([u, v]), ("a direction in U", "a direction in V")


def _shaped(layout: Layout, vector: Any) -> PyTree:
    return layout.unflatten(split(jnp.asarray(vector), layout.shapes))


@compiled
def _values(f: Function, x: PyTree, args: tuple, rows: Any, steps: Any) -> Array:
    """f(x + step @ rows) for each step."""
    layout = Layout.of(x)
    start = join(layout.flatten(x))
    steps = steps.astype(start.dtype)
    return jax.lax.map(lambda s: f(_shaped(layout, start + s @ rows), *args), steps, batch_size=64)


@compiled
def _outline(f: Function, x: PyTree, args: tuple, tol: Any, rows: Any) -> tuple[Array, Array]:
    """Points around the subdifferential's shadow on the plane, and rays that constraints add."""
    at = Local(f, x, args, tol)

    def towards(angle: Array) -> tuple[Array, Array]:
        d = split(jnp.cos(angle) * rows[0] + jnp.sin(angle) * rows[1], at.layout.shapes)
        moves = at.push(d)
        ends = {i: farthest(m, moves[i]) for i, m in at.models.items() if i not in at.constraints}
        normals = {i: m.project(moves[i]) for i, m in at.constraints.items()}
        corner = at.pull(ends, smooth=True)
        if at.regularity is not None and at.runs_forward:
            _, *chosen = steepest(at.nest, at.terms, d, at.nest.zeros())
            corner = at.nest.pull(chosen[0], chosen[1]).gradient
        return rows @ join(corner), rows @ join(at.pull(normals))

    angles = (jnp.arange(192, dtype=rows.dtype) + 0.5) * (jnp.pi / 96)
    return jax.lax.map(towards, angles, batch_size=16)


def _hull(points: np.ndarray) -> np.ndarray:
    """The corners of the convex hull, in order, from its support points."""
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False) + 1e-3
    return points[np.argmax(points @ [np.cos(angles), np.sin(angles)], 0)]


def _draw_subspace(ax: Axes, centre: np.ndarray, basis: np.ndarray, name: str, color: str) -> None:
    if len(basis) == 1:
        ends = tuple(centre), tuple(centre + basis[0])
        ax.axline(*ends, color=color, linestyle="--", linewidth=1.2, label=name)
    elif len(basis) == 2:
        ax.plot([], [], " ", label=f"{name} is the whole plane")


def _draw_gradients(
    ax: Axes, centre: np.ndarray, radius: float, outline: tuple[Array, Array], gradient: np.ndarray
) -> None:
    """Draw the subdifferential and the U-gradient from the centre, at one scale that fits."""
    ends, rays = map(np.asarray, outline)
    size = max(np.abs(ends).max(), np.abs(gradient).max())
    scale = float(f"{0.6 * radius / size:.1g}") if size > 0 else 1.0
    lengths = np.linalg.norm(rays, axis=1, keepdims=True)
    rays = rays / np.where(lengths > 1e-6 * lengths.max(), lengths, np.inf)
    corners = centre + _hull(np.vstack([scale * ends, scale * ends + 100 * radius * rays]))
    times = f" × {scale:g}" * (scale != 1)
    label = f"subdifferential{times}"
    ax.fill(*corners.T, color=_V, alpha=0.5, linewidth=5, joinstyle="round", label=label)
    style = {"arrowstyle": "-|>", "color": _GRADIENT, "linewidth": 2, "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", tuple(centre + scale * gradient), tuple(centre), arrowprops=style)
    ax.plot([], [], color=_GRADIENT, linewidth=2, label=f"U-gradient{times}")


def _require_positive(radius: float) -> None:
    if not 0 < radius < np.inf:
        raise ValueError(f"radius must be a positive number, got {radius!r}.")


def decomposition(
    f: Function,
    x: PyTree,
    *args: Any,
    plane: tuple[PyTree, PyTree] | None = None,
    radius: float = 1.0,
    ax: Axes | None = None,
    tol: float | None = None,
    max_active: int | None = None,
) -> Axes:
    """Draw level sets of f around x, with U, V, the subdifferential, U-gradient and fast track.

    With more than two variables, it shows f restricted to a plane through x, and the shadow of
    the fast track on that plane.

    Args:
        f: The function.
        x: The point. If `decompose` fails there, this raises its error.
        *args: Passed on to every Φ.
        plane: Two directions shaped like x. By default one is in U and one in V, or they are the
            first two coordinates if there are no others or one subspace is everything.
        radius: Half the width of the picture.
        ax: Where to draw. By default, a new figure.
        tol: As for `decompose`.
        max_active: As for `decompose`.

    Examples:
        >>> from vujax import plot
        >>> plot.decomposition(vu.L1Norm(), jnp.array([0.5, 0.0])).get_xlim()[1].item()
        1.5
    """
    _require_positive(radius)
    x = as_arrays(x)
    track = fast_track(f, x, *args, tol=tol, max_active=max_active)
    point = _Point(x, track.decomposition)
    rows, names = point.plane(plane)
    centre = rows @ point.x
    ax = ax or plt.subplots(figsize=(5, 5), layout="constrained")[1]

    ticks = np.linspace(-radius, radius, 256)
    grid = np.stack(np.meshgrid(ticks, ticks), -1)
    heights = np.ma.masked_invalid(_values(f, x, args, rows, grid.reshape(-1, 2))).reshape(256, 256)
    if heights.count() and np.ptp(heights) > 0:
        ax.contour(*(centre[:, None] + ticks), heights, 18, colors="0.7", linewidths=0.7,
                   negative_linestyles="solid")  # fmt: skip

    # The restricted function's V is the shadow of V, and its U is the part of U in the plane.
    shares, vectors = np.linalg.eigh(rows @ np.array([point.across(row) for row in rows]).T)
    is_across = shares > 100 * epsilon(rows.dtype)
    along, across = vectors.T[~is_across], vectors.T[is_across]
    if len(along) == 1:
        us = ticks[:, None] * (1.5 * along[0] @ rows)
        path = jax.vmap(lambda u: join(point.layout.flatten(track(_shaped(point.layout, u)))))(us)
        ax.plot(*(rows @ np.asarray(path).T), color=_TRACK, linewidth=2.5, label="fast track")
    _draw_subspace(ax, centre, along, "U", _U)
    _draw_subspace(ax, centre, across, "V", _V)
    gradient = along.T @ along @ rows @ point.flat(point.d.subgradient)
    _draw_gradients(ax, centre, radius, _outline(f, x, args, tol, rows), gradient)
    ax.plot(*centre, "ko")

    limits = centre[:, None] + [-radius, radius]
    ax.set(xlim=limits[0], ylim=limits[1], xlabel=names[0], ylabel=names[1], aspect="equal")
    ax.legend(fontsize="small", loc="lower left")
    return ax


def profiles(
    f: Function,
    x: PyTree,
    *args: Any,
    radius: float = 1.0,
    axes: tuple[Axes, Axes] | None = None,
    tol: float | None = None,
    max_active: int | None = None,
) -> tuple[Axes, Axes]:
    """Draw f along a direction of U, where it is smooth at x, beside f along one of V.

    `axes` is a pair to draw on. The other options are those of `decomposition`.

    Examples:
        >>> from vujax import plot
        >>> [ax.get_title() for ax in plot.profiles(vu.L1Norm(), jnp.array([2.0, 0.0]))]
        ['f along U', 'f along V']
    """
    _require_positive(radius)
    x = as_arrays(x)
    point = _Point(x, decompose(f, x, *args, tol=tol, max_active=max_active))
    if axes is None:
        axes = tuple(plt.subplots(1, 2, figsize=(7, 3), sharey=True, layout="constrained")[1])
    steps = np.linspace(-radius, radius, 401)
    for ax, direction, name, color in zip(axes, point.directions(), "UV", (_U, _V), strict=True):
        ax.set(title=f"f along {name}", xlabel="step from x")
        if direction is None:
            ax.text(0.5, 0.5, f"dim {name} = 0", ha="center", transform=ax.transAxes)
            continue
        ax.plot(steps, _values(f, x, args, direction[None], steps[:, None]), color=color)
        ax.plot(0, point.d.value, "ko")
    return axes[0], axes[1]


def convergence(solution: Any, *, optimum: float | None = None, ax: Axes | None = None) -> Axes:
    """Draw the stationarity and the gap in f at each step of `vu.minimize(..., history=True)`.

    The gap is measured from `optimum`, by default the least value reached. A batch of solutions
    gives one pair of lines each.

    Examples:
        >>> from vujax import plot
        >>> f = vu.smooth(lambda x: jnp.cosh(x - 3)) + vu.L1Norm()
        >>> plot.convergence(vu.minimize(f, 0.0, history=True)).get_yscale()
        'log'
    """
    if getattr(solution, "history", None) is None:
        raise ValueError("The solution has no history. Call vu.minimize with history=True.")
    values, stationarity = (
        np.ma.masked_invalid(a).reshape(-1, np.shape(a)[-1]).T
        for a in (solution.history.value, solution.history.stationarity)
    )
    gaps = values - (values.min(0) if optimum is None else np.ravel(optimum))
    ax = ax or plt.subplots(figsize=(5, 3.5), layout="constrained")[1]
    for series, label, color in (stationarity, "stationarity", _U), (gaps, "gap in f", _V):
        positive = np.ma.filled(series, np.nan)
        positive[positive <= 0] = np.nan  # a logarithmic axis has no place for them
        ax.plot(positive, "o-", color=color, markersize=4)[0].set_label(label)
    ax.set(xlabel="step", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax
