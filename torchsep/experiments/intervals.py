"""Confidence intervals over mixtures, and a paper's claims as paired comparisons."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from scipy import stats

from torchsep.experiments.study import Claim, Study
from torchsep.experiments.trials import Trial

CONFIDENCE = 0.95
Pairing = tuple[str, int]  # a condition, as far as both sides of a comparison share it, and a mixture


class Interval(NamedTuple):
    centre: float
    reach: float  # to either side; NaN if there are too few values
    size: int

    def shown(self, digits: int = 1) -> str:
        return " ± ".join(f"{value:z.{digits}f}" for value in self[:2] if not math.isnan(value))


def interval(values: Iterable[float], median: bool = False) -> Interval:
    """Student's, of the mean. Of the `median`, the further of the two order statistics that enclose it."""
    ordered = sorted(value for value in values if not math.isnan(value))
    if not ordered:
        return Interval(math.nan, math.nan, 0)
    centre, count = statistics.median(ordered) if median else sum(ordered) / len(ordered), len(ordered)
    if count < 2 or not math.isfinite(ordered[0] + ordered[-1]):
        return Interval(centre, math.nan, count)
    if not median:
        return Interval(
            centre, stats.t.ppf((1 + CONFIDENCE) / 2, count - 1) * statistics.stdev(ordered) / count**0.5, count
        )
    outside = int(stats.binom.ppf((1 - CONFIDENCE) / 2, count, 0.5)) - 1
    return Interval(
        centre, math.nan if outside < 0 else max(centre - ordered[outside], ordered[-1 - outside] - centre), count
    )


@dataclass(frozen=True)
class Results:
    """A study's trials, to select from."""

    study: Study
    trials: Sequence[Trial]
    median: bool = False

    def of(self, row: str, measure: str, where: Mapping[str, Any], apart: Iterable[str] = ()) -> dict[Pairing, float]:
        """In the conditions that have these values, or one of a list. The keys `apart` do not count in pairing."""
        shared = {
            label: repr({key: value for key, value in candidates.items() if key not in apart})
            for label, candidates in self.study.columns()
            if all(
                candidates.get(key) in (value if isinstance(value, list) else [value]) for key, value in where.items()
            )
        }
        return {
            (shared[trial.condition], trial.mixture): trial.scores[measure]
            for trial in self.trials
            if trial.row == row and trial.condition in shared and measure in trial.scores
        }

    def average(self, row: str, measure: str, where: Mapping[str, Any]) -> Interval:
        return interval(self.of(row, measure, where).values(), self.median)

    def difference(self, claim: Claim, measure: str) -> Interval:
        """Of the first side less the second, on each mixture that both have."""
        ours, theirs = claim.where or {}, (claim.where or {}) | (claim.but or {})
        first, second = (
            self.of(row, claim.measure or measure, where, claim.but or ())
            for row, where in ((claim.row, ours), (claim.against or claim.row, theirs))
        )
        return interval((first[key] - second[key] for key in first if key in second), self.median)


def verdict(claim: Claim, difference: Interval) -> str:
    low, high = difference.centre - difference.reach, difference.centre + difference.reach
    least, most = (claim.by, math.inf) if claim.within is None else (-claim.within, claim.within)
    return "holds" if least < low and high < most else "fails" if high <= least or low >= most else "undecided"
