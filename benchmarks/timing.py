"""Side-by-side timing. Each benchmark module has `run(quick)`, which yields `Figure`s."""

import time
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    first: float  # seconds for the first call, which compiles
    warm: float  # the least of the later calls
    result: Any


class Figure(NamedTuple):
    """One comparison. Its ratio is a speed-up, peer / ours, or with `cost` set, ours / peer."""

    case: str
    seconds: float
    peer: str
    peer_seconds: float | None
    first_call: float | None = None
    cost: bool = False
    note: str = ""

    @property
    def ratio(self):
        if self.peer_seconds is None:
            return None
        return self.seconds / self.peer_seconds if self.cost else self.peer_seconds / self.seconds


def _timed(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def race(*calls, rounds=7, seconds=30):
    """Time calls that take no arguments in turns, so that drift in the machine hits all alike.

    No further round starts once this many seconds have passed.
    """
    firsts = [_timed(call) for call in calls]
    times = []
    while len(times) < rounds and sum(map(sum, times)) < seconds:
        times.append([_timed(call)[0] for call in calls])
    warm = map(min, zip(*times, strict=True))
    return [Timing(first, w, result) for (first, result), w in zip(firsts, warm, strict=True)]


def compare(case, ours, peer_name, peer, **options):
    """The `Figure` of two `Timing`s."""
    return Figure(case, ours.warm, peer_name, peer.warm, ours.first, **options)
