"""Problems that are degenerate, ill-conditioned, or have a whole set of minimisers.

The formulas, starts and values are those of Luksan and Vlcek (report V-798) and of Haarala,
Miettinen and Mäkelä, in the form of `published_problems`. Needs jax_enable_x64.
"""

import jax.numpy as jnp
import numpy as np

from benchmarks.published_problems import Problem, arr, cycle, ring, rosen_suzuki, theta, vec

HILBERT = 1 / (np.arange(1, 51)[:, None] + np.arange(50))


def spiral(x):
    r = jnp.sqrt(x @ x)
    return (x - r * vec(jnp.cos(r), jnp.sin(r))) ** 2 + 0.005 * (x @ x)


def polak6(x):
    a = x[0] - (x[3] + 1) ** 4
    return rosen_suzuki(vec(a, x[1] - a**4, x[2], x[3]))


def polak5(x):
    return 3 * x[0] ** 2 + 50 * (x[0] - x[1] ** 4 + arr(-1, 1)) ** 2


def kowalik_osborne(x):
    u = arr(4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625)
    y = arr(1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246) / 1e4
    return x[0] * (u * u + x[1] * u) / (u * u + x[2] * u + x[3]) - y


def oet6(x):
    t = np.linspace(-0.5, 0.5, 21)
    return x[0] * jnp.exp(x[2] * t) + x[1] * jnp.exp(x[3] * t) - 1 / (1 + t)


def pbc3(x):
    t = np.linspace(0, 10, 21)
    y = 3 / 20 * np.exp(-t) + np.exp(-5 * t) / 52
    y -= np.exp(-2 * t) * (3 * np.sin(2 * t) + 11 * np.cos(2 * t)) / 65
    return x[2] / x[1] * jnp.exp(-t * x[0]) * jnp.sin(t * x[1]) - y


def watson(x):
    powers = (np.arange(1, 30) / 29)[:, None] ** np.arange(20)
    fit = powers[:, :-1] @ (np.arange(1, 20) * x[1:]) - (powers @ x) ** 2 - 1
    return jnp.append(fit, vec(x[0], x[1] - x[0] ** 2 - 1))


def hs78(x):
    return 10 * vec(x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1)


def chained_crescent(x):
    a, b = x[:-1], x[1:]
    bowl = a * a + (b - 1) ** 2
    return jnp.stack([bowl + b - 1, -bowl + b + 1], 1)


def active_faces(x):
    y = jnp.append(x, -x.sum())
    return jnp.concatenate([jnp.arcsinh(y), -jnp.arcsinh(y)])


PETERSEN = [
    *cycle(5),
    *[(i, i + 5) for i in range(5)],
    *[(5 + i, 5 + (i + 2) % 5) for i in range(5)],
]
ALTERNATING = np.tile([-1.5, 2.0], 10)
PROBLEMS = {
    "mifflin2": Problem(
        "l1", lambda x: 1.75 * vec(ring(x)), arr(-1, -1), -1, 1, lambda x: 2 * ring(x) - x[0]
    ),
    "maxq": Problem("max", lambda x: x * x, np.r_[1:11, -np.arange(11, 21)].astype(float), 0),
    "mxhilb": Problem("linf", lambda x: HILBERT @ x, np.ones(50), 0),
    "l1hilb": Problem("l1", lambda x: HILBERT @ x, np.ones(50), 0),
    "spiral": Problem("max", spiral, arr(1.41831, -4.79462), 0),
    "polak5": Problem("max", polak5, arr(0.1, 0.1), 50),
    "polak6": Problem("max", polak6, np.zeros(4), -44, 2),
    "kowalik_osborne": Problem("linf", kowalik_osborne, arr(0.25, 0.39, 0.415, 0.39), 8.0843684e-3),
    "oet6": Problem("linf", oet6, arr(1, 1, -3, -1), 2.0160753e-3, 4),
    "pbc3": Problem("linf", pbc3, np.ones(3), 4.2021427e-3, 3),
    "watson": Problem("linf", watson, np.zeros(20), 1.4743027e-8),
    "hs78": Problem("l1", hs78, arr(-2, 1.5, 2, -1, -1), -2.9197004, 3, jnp.prod),
    "chained_crescent": Problem("rowmax", chained_crescent, ALTERNATING, 0),
    "active_faces": Problem("max", active_faces, np.ones(20), 0, 20),
    "theta_petersen": Problem("eigmax", theta(10, PETERSEN), np.zeros(15), 4),
    "curved_valley": Problem(
        "l1",
        lambda x: x[1:] - 2 * x[:-1] ** 2 + 1,
        arr(-1, 1, 1, 1),
        0,
        3,
        lambda x: (x[0] - 1) ** 2,
    ),
    "quartic": Problem("l1", lambda x: x[:1], arr(1, 2), 1, 1, lambda x: 1 + (x[1] - 1) ** 4),
    "flat_valley": Problem("l1", lambda x: x[0] + x[1] - arr(1, 3), arr(9, -2, 4), 2),
}
