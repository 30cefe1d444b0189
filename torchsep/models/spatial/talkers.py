"""Which groups of segments are one talker, by the distances between their spatial signatures.

No segment is ever multiplied with itself, so a group's chance scatter adds nothing to a distance: two groups of one
talker are about 0 apart, however few their segments. That lets one limit serve every room, array and length.
Marks are compared band by band, so that a group of vowels is not set against one of hisses.

Moving a head by 5 cm changes a mark above 1 kHz as much as another seat does. Below that it changes little, so the low
bands decide who is who.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchsep.kernels.spatial.signatures import LOW_BANDS

Matrix = NDArray[Any]

# Squared distances. In simulated meetings, one talker's groups lie under the first, and two talkers over the second.
SAME, APART = 0.035, 0.06
# Where a talker shifts in their seat, the distance in the low bands is up to SHIFTED, plus LOW_SHARE of that in all
# bands, which stops growing at FAR.
SHIFTED, LOW_SHARE, FAR = 0.012, 0.12, 0.35
# A group of this length must lie twice as far from the others, since its distances are less sure.
CHANCE_SECONDS = 0.7
# Where two talk at once, the signature lies between theirs. A group is a talker of its own only if a blend of the
# others leaves this share of its distance to the nearest one.
UNEXPLAINED = 0.3
BLEND_STEPS, TINY = 30, 1e-12


@dataclass(frozen=True)
class Groups:
    """Groups of segments, with both `Signatures.products` (band, group, group) summed over pairs of segments."""

    products: Matrix
    overlaps: Matrix
    seconds: Matrix  # (group,)

    def pooled(self, members: Matrix) -> "Groups":
        """Larger groups, from which of these (larger group, group) are in each."""
        return Groups(members @ self.products @ members.T, members @ self.overlaps @ members.T, members @ self.seconds)

    def distances(self, group: int) -> Matrix:
        """The squared distances (group,) of all marks from this one's."""
        squares, trust = self._by_band(group)
        return (squares * trust).sum(0)

    def beyond_a_shift(self, group: int) -> Matrix:
        """The part (group,) of their distances in the low bands that a shift in one seat does not explain."""
        squares, trust = self._by_band(group)
        low = (squares * trust)[:LOW_BANDS].sum(0) / trust[:LOW_BANDS].sum(0)
        return low - LOW_SHARE * np.minimum((squares * trust).sum(0), FAR)

    def unexplained(self, group: int, others: list[int]) -> float:
        """The squared distance of a group's mark from the nearest blend of the others', by Frank and Wolfe's method."""
        chosen = np.ix_(range(len(self.products)), [group, *others], [group, *others])
        likeness = self.products[chosen] / (self.overlaps[chosen] + TINY)
        offsets = likeness[:, 1:, 1:] - likeness[:, :1, 1:] - likeness[:, 1:, :1] + likeness[:, :1, :1]
        nearest, corners = self.distances(group)[others].argmin(), np.eye(len(others))
        blend = np.tile(corners[nearest], (len(offsets), 1))
        for _ in range(BLEND_STEPS):
            slopes = np.einsum("bij,bj->bi", offsets, blend)
            step = corners[slopes.argmin(-1)] - blend
            curvature = np.einsum("bi,bij,bj->b", step, offsets, step)
            blend += step * np.clip(-(slopes * step).sum(-1) / np.maximum(curvature, TINY), 0, 1)[:, None]
        return float(np.einsum("bi,bij,bj,b->", blend, offsets, blend, self._by_band(group)[1][:, others[nearest]]))

    def _by_band(self, group: int) -> tuple[Matrix, Matrix]:
        """The squared distances (band, group), and the bands' weights: the inverse of their variance, of sum 1."""
        inside, between = self.overlaps.diagonal(0, 1, 2) + TINY, self.overlaps[:, group] + TINY
        norms = self.products.diagonal(0, 1, 2) / inside
        trust = (1 / inside + 1 / inside[:, [group]] + 2 / between) ** -0.5
        return norms + norms[:, [group]] - 2 * self.products[:, group] / between, trust / trust.sum(0)


def merge(groups: Groups, limit: float, measure: Callable[[Groups, int], Matrix] = Groups.distances) -> Matrix:
    """Join the nearest two until none are within `limit`. Returns the members (new group, group)."""
    count, groups = len(groups.seconds), Groups(groups.products.copy(), groups.overlaps.copy(), groups.seconds)
    members, left = np.eye(count), np.ones(count, bool)
    distances = np.array([measure(groups, group) for group in range(count)]).reshape(count, count)
    np.fill_diagonal(distances, np.inf)
    while left.sum() > 1 and distances.min() < limit:
        kept, gone = map(int, np.unravel_index(distances.argmin(), distances.shape))
        for table in (groups.products, groups.overlaps):
            table[:, kept] += table[:, gone]
            table[:, :, kept] += table[:, :, gone]
        members[kept], left[gone] = members[kept] + members[gone], False
        distances[kept] = distances[:, kept] = np.where(left, measure(groups, kept), np.inf)
        distances[gone] = distances[:, gone] = distances[kept, kept] = np.inf
    return members[left]


def pick_talkers(groups: Groups, candidates: list[int], most: int, apart: float, shifted: float) -> list[int]:
    """The `most` distinct candidates that are no blends of others, nor just one of them who has `shifted`."""
    picked = list[int]()

    def margin(group: int) -> float:
        if not (others := [other for other in picked if other != group]):
            return np.inf
        doubt, nearest = 1 + CHANCE_SECONDS / groups.seconds[group], groups.distances(group)[others].min()
        if shifted and (low := groups.beyond_a_shift(group)[others].min() / (shifted * doubt)) < 1:
            return float(low)
        return groups.unexplained(group, others) / max(apart * doubt, UNEXPLAINED * nearest)

    for group in sorted(candidates, key=lambda group: -groups.seconds[group]):
        if margin(group) >= 1:
            picked.append(group)
    # A blend may have been picked before the talker who explains it.
    while picked and min(margins := list(map(margin, picked))) < 1:
        picked.pop(int(np.argmin(margins)))
    while len(picked) > most:
        picked.pop(int(np.argmin(list(map(margin, picked)) * groups.seconds[picked])))
    return picked
