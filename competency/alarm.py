"""An alarm that may be watched at every measurement.

A bank of CUSUM tests runs on the whitened innovations, each the likelihood ratio of one way in which they
could stop being white and standard normal from some row on. Weighted by a prior over tests and rows, the
ratios add up to a martingale with mean 1, so by Ville's inequality the largest ever passes 1/α with
probability at most α. The *evidence* is the log of that largest term.
"""

import math

import numpy as np
from scipy.special import bdtr

from competency.compiled import Array, Indices, kernel, spread

_VARIANCES = (1.5, 3.0, 12.0)  # of all channels together
_CHANNEL_VARIANCE = 9.0
_BIASES = (-1.5, -0.5, 0.5, 1.5)  # of one channel, in sigmas
_CORRELATIONS = (-0.4, 0.3, 0.7)  # with the previous row
_JOINT_TESTS = len(_VARIANCES) + len(_CORRELATIONS)
_CHANNEL_TESTS = len(_BIASES) + 1
_LOG_VARIANCES = tuple(math.log(variance) for variance in _VARIANCES)
_LOG_LEFT = tuple(math.log(1 - rho**2) for rho in _CORRELATIONS)
# The prior's share for row 0, the only row in which a wrong initial state shows.
_FIRST_ROW = 0.2
_DEFAULT_ROWS = 100


class Evidence:
    """The highest evidence so far against one model, for each episode of a batch.

    Args:
        rows: The typical length of an episode. Half of the prior on the fault's row lies before it.
    """

    def __init__(self, batch: int, size: int, rows: int | None) -> None:
        self._rows = float(rows or _DEFAULT_ROWS)
        self._cusum = np.zeros((batch, _JOINT_TESTS + _CHANNEL_TESTS * size))
        self._previous = np.zeros((batch, size))
        self.peak = np.zeros(batch)

    def update(self, slots: Indices, rows: Indices, z: Array, peaks: Array) -> None:
        """Add innovations (b, m, p), and write the peak after each of the last rows into ``peaks`` (b, ≤ m)."""
        state = self._cusum, self._previous, self.peak
        spread(_update, len(z), 0.1 * z.shape[1], self._rows, *state, slots, rows, z, peaks)


@kernel
def _update(
    start: int,
    stop: int,
    typical: float,
    cusum: Array,
    previous: Array,
    peak: Array,
    slots: Indices,
    rows: Indices,
    z: Array,
    peaks: Array,
) -> None:
    count, p = z.shape[1:]
    # Half of the prior goes to the joint tests, and half to the single-channel ones.
    joint_prior, channel_prior = math.log(0.5 / _JOINT_TESTS), math.log(0.5 / (_CHANNEL_TESTS * p))
    ratio = np.empty(cusum.shape[1])
    for b in range(start, stop):
        s = slots[b]
        for m in range(count):
            k = rows[b] + m
            if k == 0:
                prior = math.log(_FIRST_ROW)
                peak[s] = -math.inf
                for i in range(p):
                    previous[s, i] = 0.0
                for t in range(len(ratio)):
                    cusum[s, t] = -math.inf
            else:
                prior = math.log((1 - _FIRST_ROW) * typical / ((k + typical - 1) * (k + typical)))

            seen = square = cross = before = 0.0
            for i in range(p):
                value = z[b, m, i]
                present = 0.0 if math.isnan(value) else 1.0
                value = min(max(value, -1e100), 1e100) if present else 0.0
                seen += present
                square += value * value
                cross += value * previous[s, i]
                before += present * previous[s, i] ** 2
                previous[s, i] = value
                t = _JOINT_TESTS + _CHANNEL_TESTS * i
                for j in range(len(_BIASES)):
                    ratio[t + j] = _BIASES[j] * (value - 0.5 * present * _BIASES[j])
                ratio[t + len(_BIASES)] = 0.5 * (
                    (1 - 1 / _CHANNEL_VARIANCE) * value * value - present * math.log(_CHANNEL_VARIANCE)
                )
            for j in range(len(_VARIANCES)):
                ratio[j] = 0.5 * ((1 - 1 / _VARIANCES[j]) * square - seen * _LOG_VARIANCES[j])
            for j in range(len(_CORRELATIONS)):
                rho = _CORRELATIONS[j]
                left = (square - 2 * rho * cross + rho * rho * before) / (1 - rho * rho)
                ratio[len(_VARIANCES) + j] = 0.5 * (square - left - seen * _LOG_LEFT[j]) if k else 0.0

            best = peak[s]
            for t in range(len(ratio)):
                fresh = prior + (joint_prior if t < _JOINT_TESTS else channel_prior)
                total = (cusum[s, t] if cusum[s, t] > fresh else fresh) + ratio[t]
                cusum[s, t] = total
                if total > best:
                    best = total
            peak[s] = best
            if count - m <= peaks.shape[1]:
                peaks[b, m - count] = best


def calibrated_thresholds(peaks: Array, false_alarm: float) -> Array:
    """Return thresholds whose false-alarm probability is at most ``false_alarm``, with 90% confidence.

    Args:
        peaks: The highest evidence in each nominal episode, (streams, episodes). Each stream gets the same
            rank, the lowest at which few enough episodes pass any threshold.
    """
    streams, episodes = peaks.shape
    allowed = int(np.sum(bdtr(np.arange(episodes), episodes, false_alarm) <= 0.1)) - streams
    if allowed < 0:
        raise ValueError(
            f"{episodes} nominal episodes cannot vouch for false_alarm={false_alarm}; calibrate on at least "
            f"{round((0.8 + 1.6 * streams) / false_alarm)}, or raise false_alarm"
        )
    descending = -np.sort(-peaks, axis=1)
    rank = allowed
    while (peaks > descending[:, rank, None]).any(axis=0).sum() > allowed:
        rank -= 1
    return descending[:, rank].copy()
