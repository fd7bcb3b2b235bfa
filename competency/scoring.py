"""The one scorer: whitened innovations in; cumulative SI, windowed SI and the alarm out.

By the chain rule, (y − μ)ᵀ Σ⁻¹ (y − μ) over all measurements is the sum of the squared whitened
innovations, so the exact index costs constant time and memory per measurement.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from competency.alarm import Evidence
from competency.compiled import Array, Indices, Mask, kernel, packed, spread
from competency.factors import finite
from competency.index import log_tail, tail
from competency.model import Model

WINDOW = 14
SI, LOG_SI, CHI2, DOF, SI_WINDOW, SHARE = range(6)


class Reading(NamedTuple):
    """What `Scorer.update` found, for b episodes and r reported rows.

    Attributes:
        values: (b, r, 5 + p), indexed by `SI`, `LOG_SI`, `CHI2`, `DOF`, `SI_WINDOW` and ``SHARE:``.
        evidence: The alarm's highest evidence so far from the model and its witness, (streams, b, r).
        innovations: (b, m, p).
    """

    values: Array
    evidence: Array
    innovations: Array


class Scorer:
    """Scores a batch of episodes that may each be at a different row.

    Args:
        window: Rows in the windowed SI.
        watch: Whether to gather evidence for the alarm.
    """

    def __init__(self, model: Model, batch: int, window: int = WINDOW, watch: bool = True) -> None:
        if not isinstance(window, int | np.integer) or window < 1:
            raise ValueError(f"window must be a whole number of measurements, at least 1; got {window!r}")
        self.model = model
        self._filter = model.start(batch)
        self._witness = model.witness.start(batch) if watch and model.witness is not None else None
        streams = watch + (self._witness is not None)
        self._evidence = [Evidence(batch, model.size, model.rows) for _ in range(streams)]
        self._row = np.zeros(batch, dtype=np.int64)
        self._totals = np.zeros((batch, model.size + 1))
        self._recent = np.zeros((batch, window, 2))

    def reset(self, slots: Indices) -> None:
        """Make the next measurement of these episodes their first."""
        self._row[slots] = 0

    def update(self, slots: Indices, y: Array, u: Array, every_row: bool = False) -> Reading:
        """Score new measurements, shaped as in `Filter.whiten`, and report the last row or every one."""
        batch, count, size = y.shape
        rows = self._row[slots]
        if self.model.rows is not None and batch:
            check_length(self.model, count + int(rows[0] if batch == 1 else rows.max()))
        z = self._filter.whiten(slots, rows, y, u)
        reported = count if every_row else 1
        values = np.empty((batch, reported, SHARE + size))
        state = self._row, self._totals, self._recent
        spread(_accumulate, batch, 0.5 * reported, *state, slots, z, values)
        evidence = np.empty((len(self._evidence), batch, reported))
        if self._evidence:
            self._evidence[0].update(slots, rows, z, evidence[0])
        if self._witness is not None:
            self._evidence[1].update(slots, rows, self._witness.whiten(slots, rows, y, u), evidence[1])
        return Reading(values, evidence, z)


@kernel
def _accumulate(
    start: int, stop: int, row: Indices, totals: Array, recent: Array, slots: Indices, z: Array, out: Array
) -> None:
    count, p = z.shape[1:]
    window = recent.shape[1]
    for b in range(start, stop):
        s = slots[b]
        if row[s] == 0:
            for i in range(p + 1):
                totals[s, i] = 0.0
        for m in range(count):
            square = seen = 0.0
            for i in range(p):
                if not math.isnan(z[b, m, i]):
                    totals[s, i] += z[b, m, i] ** 2
                    square += z[b, m, i] ** 2
                    seen += 1
            totals[s, p] += seen
            place = row[s] % window
            recent[s, place, 0], recent[s, place, 1] = square, seen
            row[s] += 1
            if count - m > out.shape[1]:
                continue
            r = m - count + out.shape[1]
            chi2 = square = seen = 0.0
            for i in range(p):
                chi2 += totals[s, i]
            for i in range(min(row[s], window)):
                square += recent[s, i, 0]
                seen += recent[s, i, 1]
            out[b, r, SI] = tail(chi2, totals[s, p])
            out[b, r, LOG_SI] = log_tail(chi2, totals[s, p], out[b, r, SI])
            out[b, r, CHI2], out[b, r, DOF] = chi2, totals[s, p]
            out[b, r, SI_WINDOW] = tail(square, seen)
            for i in range(p):
                out[b, r, SHARE + i] = totals[s, i] / chi2 if 0 < chi2 < math.inf else 1 / p


def fired(evidence: Array, thresholds: Array) -> Mask:
    """Return where the alarm has fired, (b, r), given a reading's evidence."""
    above = evidence[0] > thresholds[0]
    return above | (evidence[1] > thresholds[1]) if len(evidence) > 1 else above


@dataclass(frozen=True)
class Scores:
    """A value for each row of measurements, with the input's leading batch axis if it had one.

    Attributes:
        si: Surprise Index of all rows so far. 1 is unsurprising; under a correct model it is uniform.
        log_si: Its natural log, accurate where ``si`` underflows.
        chi2: (y − μ)ᵀ Σ⁻¹ (y − μ) over all rows so far.
        dof: Values so far that were not missing.
        si_window: Surprise Index of the last ``window`` rows, given the earlier ones.
        share: Each channel's fraction of ``chi2``, (…, rows, p).
        innovations: Whitened innovations, (…, rows, p); channel i is conditioned on the channels before it.
        alarm: True from the row at which the alarm fires. None unless ``false_alarm`` was given.
    """

    si: Array
    log_si: Array
    chi2: Array
    dof: Indices
    si_window: Array
    share: Array
    innovations: Array
    alarm: Mask | None


def check_length(model: Model, rows: int) -> None:
    """Refuse more rows than the model describes."""
    if model.rows is not None and rows > model.rows:
        raise ValueError(f"the model describes {model.rows} measurements, but {rows} were asked of it")


def control_size(model: Model, watch: bool) -> int:
    """Return how many control components scoring needs, with or without the alarm."""
    return max(model.control_size, model.witness.control_size if watch and model.witness else 0)


def aligned_controls(model: Model, controls: ArrayLike | None, batch: int, rows: int, watch: bool = False) -> Array:
    """Return controls as (batch, rows, q), moved so that index k leads into row k."""
    q = control_size(model, watch)
    aligned = np.zeros((batch, rows, q))
    if q == 0 or rows < 2:
        return aligned
    if controls is None:
        raise ValueError(f"the model needs controls of shape ({rows - 1}, {q}); pass zeros if there were none")
    u = finite("controls", controls)
    u = u[:, None] if u.ndim == 1 and q == 1 else u
    if u.ndim < 2 or u.shape[-2:] not in ((rows - 1, q), (rows, q)) or u.shape[:-2] not in ((), (batch,)):
        raise ValueError(
            f"controls must have shape ({rows - 1}, {q}), one for each step between {rows} measurements, "
            f"with an optional batch axis of {batch}; got {u.shape}"
        )
    aligned[:, 1:] = u[..., : rows - 1, :]
    return aligned


def score(
    model: Model,
    measurements: ArrayLike,
    controls: ArrayLike | None = None,
    *,
    false_alarm: float | None = None,
    window: int = WINDOW,
) -> Scores:
    """Return the exact Surprise Index after each row of measurements.

    Args:
        measurements: (rows, p) or (batch, rows, p). Row 0 measures x₀. NaN is a missing value.
        controls: (rows − 1, q) or (batch, rows − 1, q); ``controls[k]`` leads from row k to row k + 1.
            A model that takes none ignores them.
        false_alarm: Also run the alarm, with this probability of firing in a nominal episode.
        window: Rows in the windowed SI.

    >>> from competency import LinearGaussianModel
    >>> still = LinearGaussianModel(F=1.0, H=1.0, R=1.0, x0=0.0, P0=3.0)
    >>> score(still, [[2.0], [1.5], [9.0]]).si.round(3).tolist()
    [0.317, 0.607, 0.0]
    """
    y = packed(measurements)
    y = y[:, None] if y.ndim == 1 and model.size == 1 else y
    if y.ndim not in (2, 3) or y.shape[-1] != model.size:
        raise ValueError(
            f"measurements must have shape (rows, {model.size}) or (batch, rows, {model.size}), got {y.shape}"
        )
    if np.isinf(y).any():
        raise ValueError("measurements hold infinity; write NaN for a missing value")
    pick = slice(None) if y.ndim == 3 else 0
    y = y if y.ndim == 3 else y[None]
    thresholds = None if false_alarm is None else model.thresholds(false_alarm)
    watch = thresholds is not None
    u = aligned_controls(model, controls, len(y), y.shape[1], watch=watch)
    reading = Scorer(model, len(y), window, watch).update(np.arange(len(y)), y, u, every_row=True)
    values = reading.values[pick]
    return Scores(
        si=values[..., SI],
        log_si=values[..., LOG_SI],
        chi2=values[..., CHI2],
        dof=values[..., DOF].astype(np.int64),
        si_window=values[..., SI_WINDOW],
        share=values[..., SHARE:],
        innovations=reading.innovations[pick],
        alarm=None if thresholds is None else fired(reading.evidence, thresholds)[pick],
    )
