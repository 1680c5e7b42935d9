"""What this script wrote to `pickles_v1.pkl` and `geometry_v1.pkl` under commit 1215146."""

import operator
import pathlib
import pickle
import re

import jax
import numpy as np

import vujax as vu

PATH = pathlib.Path(__file__).with_name("pickles_v1.pkl")
GEOMETRY = PATH.with_name("geometry_v1.pkl")
X = np.array([[2.0, 0.0], [0.0, 2.0]])
STEP = np.array([[0.1, 0.2], [0.3, 0.4]])


def functions():
    entrywise = vu.L1Norm(1 + X), vu.Hinge(), vu.Pinball(0.3), vu.InBox(0, 2), vu.EqualsZero()
    maxima = vu.Max(), vu.SumLargest(3), vu.LInfNorm()
    norms = vu.L2Norm(axis=1), vu.GroupNorm([[0, 3], [1, 2]]), vu.NuclearNorm(), vu.SpectralNorm()
    mixed = 2 * vu.L1Norm() + 0.5 * (vu.Max() + vu.compose(vu.L2Norm(), operator.neg) + 1)
    return [*entrywise, *maxima, *norms, vu.MaxEigenvalue(), vu.InPSDCone(), mixed]


def with_geometry():
    return functions()[-1], vu.MaxEigenvalue(), vu.trace(jax.numpy.max)


def write(path, objects):
    data = pickle.dumps(objects, protocol=3)
    # JAX pickles a tree's structure under private names. These are the same objects' public ones.
    for name in b"PyTreeDef", b"default_registry":
        data = re.sub(rb"cjax[\w.]+\n" + name, b"cjax.tree_util\n" + name, data)
    path.write_bytes(data)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    results = [vu.decompose(f, X) for f in functions()], vu.minimize(vu.L2Norm(), X, max_steps=1)
    write(PATH, (vu.Status.STALLED, functions(), *jax.device_get(results)))
    pairs = [(vu.structure(f, X), vu.fast_track(f, X)) for f in with_geometry()]
    write(GEOMETRY, jax.device_get([(s, s.matrix(), track, track(STEP)) for s, track in pairs]))
