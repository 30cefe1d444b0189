"""Scoring who speaks when."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchsep.runtime.errors import InputError

Turns = Mapping[str, Sequence[tuple[float, float]]]


class DiarisationScores(NamedTuple):
    """Shares of the true speaking time, in which overlapping talkers each count. `rate` is the sum of the others."""

    rate: float
    missed: float
    false_alarm: float
    confusion: float


def diarisation_error(found: Turns, truth: Turns, collar: float = 0.25) -> DiarisationScores:
    """The diarisation error rate of spans such as `result.spans`, under the best matching of the names.

    `collar` seconds on each side of every true boundary are left out, as in NIST's scoring. pyannote.metrics calls
    twice that its collar.
    """
    from scipy.optimize import linear_sum_assignment  # it takes a while to load

    if not 0 <= collar < math.inf:
        raise InputError(f"the collar must be a number of seconds from 0 on, not {collar!r}")
    said, true = _tables(found, "found"), _tables(truth, "truth")
    boundaries = np.concatenate([np.empty((0, 2)), *true]).ravel()
    collars = np.stack([boundaries - collar, boundaries + collar], -1)
    edges = np.unique(np.concatenate([collars, *said, *true]))
    middles = (edges[1:] + edges[:-1]) / 2
    seconds = np.diff(edges) * (1 - _inside([collars], middles)[0])
    ours, theirs = _inside(said, middles), _inside(true, middles)
    if not (total := theirs.sum(0) @ seconds):
        raise InputError("the truth has no speech outside the collars; give its spans in seconds, or a smaller collar")
    shared, surplus = (theirs * seconds) @ ours.T, ours.sum(0) - theirs.sum(0)
    missed, false_alarm = (part.clip(0) @ seconds for part in (-surplus, surplus))
    confusion = max(0, total - missed - shared[linear_sum_assignment(shared, maximize=True)].sum())
    return DiarisationScores(
        *(float(x / total) for x in (missed + false_alarm + confusion, missed, false_alarm, confusion))
    )


def _tables(turns: Turns, what: str) -> list[NDArray[np.float64]]:
    """Each talker's spans (span, 2), without those of no length."""
    try:
        tables = [np.array([(start, end) for start, end in spans], float).reshape(-1, 2) for spans in turns.values()]
    except (AttributeError, TypeError, ValueError):
        raise InputError(f'{what} must map names to (start, end) pairs, as in {{"ann": [(0.5, 4)]}}') from None
    if not all(np.isfinite(table).all() and (table[:, 0] <= table[:, 1]).all() for table in tables):
        raise InputError(f"a span in {what} is not finite, or ends before it starts; give (start, end) in seconds")
    return [table[table[:, 0] < table[:, 1]] for table in tables]


def _inside(tables: Sequence[NDArray[np.float64]], times: NDArray[np.float64]) -> NDArray[np.float64]:
    """(talker, time), 1 within any of a talker's spans."""
    rows = [np.searchsorted(np.sort(x[:, 0]), times) > np.searchsorted(np.sort(x[:, 1]), times) for x in tables]
    return np.array(rows, float).reshape(len(tables), len(times))
