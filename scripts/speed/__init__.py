"""Speed, as ratios to peers measured in the same run."""

import time
from collections.abc import Callable
from typing import NamedTuple


class Row(NamedTuple):
    work: str
    ours: str
    peer: str
    result: str
    target: str


def best_times(*functions: Callable[[], object], repeats: int = 7) -> list[float]:
    """Return each function's shortest time in seconds. They take turns, after a call to warm up."""
    best = [float("inf")] * len(functions)
    for repeat in range(repeats + 1):
        for i, function in enumerate(functions):
            start = time.perf_counter()
            function()
            best[i] = min(best[i], time.perf_counter() - start) if repeat else best[i]
    return best
