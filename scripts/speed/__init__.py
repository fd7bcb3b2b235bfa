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


def _seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def paired_times(ours: Callable[[], object], peer: Callable[[], object], repeats: int = 15) -> tuple[float, float]:
    """Time two functions in turns, after one to warm up, and return the turn with the median ratio, in seconds.

    A shared machine's speed drifts, so times from different turns, such as each one's best, do not compare.
    """
    turns = [(_seconds(ours), _seconds(peer)) for _ in range(repeats + 1)][1:]
    return sorted(turns, key=lambda turn: turn[0] / turn[1])[repeats // 2]
