"""Who speaks when, from where each sound comes from. A recording of any length is heard twice, a chunk at a time.

The first pass groups each chunk's seconds by their signatures, and then the groups of all chunks. The second measures
each talker's share in every segment.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.kernels.constants import uploaded
from torchsep.kernels.planes import FLOOR
from torchsep.kernels.spatial import signatures
from torchsep.kernels.spatial.signatures import Signatures
from torchsep.models.activity import Spans, merged
from torchsep.models.spatial import talkers
from torchsep.models.spatial.segments import Listener, Segments
from torchsep.models.spatial.talkers import Groups, Matrix

# Grouping starts from runs of this many segments, about a second. A segment with less than FADING of the last one's
# power holds only its reverberation.
RUN_SEGMENTS, FADING = 4, 0.1
# A talker speaks alone for the first length in a minute's speech. In ten minutes', chance makes more groups that stand
# apart, so it takes the second, unless the group lies FAR_APART from every blend of the others.
LEAST_SECONDS, SPEECH_SECONDS, FAR_APART = (0.7, 2.0), (60, 600), 0.25
# A group that is QUIET_DB under the usual level may be noise, so it must last QUIET_SECONDS and differ from the noise.
QUIET_DB, QUIET_SECONDS, QUIETEST_DB = 8, 2.5, 22
# A talker sounds in a segment from this share on, and in all for at least this long.
SOUNDS, SOUNDING_SECONDS = 0.3, 1.5
# A talker leads a segment from the share LEADS on. People take turns if, in STEADY of those segments, one keeps the
# lead for TURN_SEGMENTS, and if that part times the distance between the two main talkers is CLEAR. Where all talk at
# once, every group is a blend, so the groups lie close.
LEADS, TURN_SEGMENTS, STEADY, CLEAR = 0.5, 6, 0.7, 0.125
# In a shorter recording than this, chance sets groups further apart.
SURE_SECONDS = 20
# If nobody speaks twice, it may be several at once of whom one walks, so it must be this many times as clear.
NO_RETURN = 2.5

# Gives a function's results on each chunk (channel, sample) of the recording, in order.
Pass = Callable[[Callable[[Tensor], Any]], Iterable[Any]]


class Found(NamedTuple):
    """The groups of one chunk."""

    signatures: Signatures
    groups: Groups
    decibels: Matrix  # (group,), the mean level


@dataclass(frozen=True)
class Turns:
    """The talkers of one recording, in the order in which they first speak."""

    shares: Matrix  # (talker, segment), how much of each one's mark a segment holds; 0 without speech
    segment_seconds: float
    apart: float  # the squared distance between the marks of the two who speak most

    @property
    def spans(self) -> list[Spans]:
        step = self.segment_seconds
        return [merged((n * step, (n + 1) * step) for n in np.flatnonzero(x > SOUNDS).tolist()) for x in self.shares]

    @property
    def are_taken(self) -> bool:
        """Whether two or more speak, and mostly one at a time."""
        if len(self.shares) < 2 or self.shares.max() <= LEADS:
            return False
        leaders = self.shares.argmax(0)[self.shares.max(0) > LEADS]
        edges = np.flatnonzero(np.r_[1, np.diff(leaders), 1])
        lengths, in_turn = np.diff(edges), leaders[edges[:-1]][np.diff(edges) >= TURN_SEGMENTS]
        steady = lengths[lengths >= TURN_SEGMENTS].sum() / lengths.sum()
        returns = np.count_nonzero(np.diff(in_turn)) >= len(set(in_turn.tolist()))
        doubt = max(1, SURE_SECONDS / (self.shares.shape[-1] * self.segment_seconds))
        return bool(steady > STEADY and steady * self.apart > CLEAR * max(doubt, 1 if returns else NO_RETURN))


def find_turns(listener: Listener, each_chunk: Pass, count: int | None, most: int) -> Turns:
    """With a `count`, there are that many talkers or fewer."""
    found = list(each_chunk(lambda chunk: _group(listener.hear(chunk), listener.segment_seconds)))
    marks, apart = _find_talkers(found, listener.noise, count, most)

    def shares_in(chunk: Tensor) -> Matrix:
        heard = listener.hear(chunk)
        return signatures.shares(heard.signatures, marks).cpu().numpy() * heard.speech

    shares = np.concatenate(list(each_chunk(shares_in)), -1)
    seconds = (shares > SOUNDS).sum(-1) * listener.segment_seconds
    shares = shares[seconds >= min(SOUNDING_SECONDS, seconds.max(initial=0))]
    # A stray segment does not count as the first words.
    firsts = [np.argmax(np.convolve(row > SOUNDS, np.ones(RUN_SEGMENTS)) >= RUN_SEGMENTS - 1) for row in shares]
    return Turns(shares[np.argsort(firsts, kind="stable")], listener.segment_seconds, apart)


def _group(heard: Segments, segment_seconds: float) -> Found:
    count, levels = len(heard.speech), heard.levels
    products, overlaps = heard.signatures.products().cpu().double().numpy()
    # Neighbouring segments share a frame, and often a vowel.
    distant = np.abs(np.arange(count)[:, None] - np.arange(count)) > 1
    segments = Groups(products * distant, overlaps * distant, np.full(count, segment_seconds))
    members = _runs(heard.speech & (levels >= FADING * np.r_[0, levels[:-1]]))
    members = talkers.merge(segments.pooled(members), talkers.SAME) @ members
    decibels = members @ (10 * np.log10(levels)) / members.sum(-1)
    return Found(_pooled(heard.signatures, members), segments.pooled(members), decibels)


def _runs(speech: Matrix) -> Matrix:
    """The members (run, segment) of runs of speech that no pause breaks. Each is long enough to measure."""
    indices = np.flatnonzero(speech)
    phrases = np.split(indices, np.flatnonzero(np.diff(indices) > 2) + 1)
    runs = [run for x in phrases if len(x) > 2 for run in np.array_split(x, max(1, len(x) // RUN_SEGMENTS))]
    members = np.zeros((len(runs), len(speech)))
    for row, run in zip(members, runs, strict=True):
        row[run] = 1
    return members


def _find_talkers(found: list[Found], noise: Signatures, count: int | None, most: int) -> tuple[Signatures, float]:
    """Each talker's signature, and the distance between the two who speak most."""
    every, groups = _side_by_side(found, noise)
    levels, each = np.concatenate([*(chunk.decibels for chunk in found), [0]]), np.eye(len(groups.seconds))[:-1]
    poses = talkers.merge(groups.pooled(each), talkers.SAME) @ each
    seats = talkers.merge(groups.pooled(poses), talkers.SHIFTED, Groups.beyond_a_shift) @ poses
    members = _talkers_among(seats, groups, levels, count or most, talkers.APART, talkers.SHIFTED)
    if count and len(members) < count:  # two may sit so close together that they seemed to be one who moves
        members = _talkers_among(poses, groups, levels, count, talkers.SAME, 0)
    return _pooled(every, members), float(groups.pooled(members).distances(0)[1]) if len(members) > 1 else 0


def _talkers_among(
    members: Matrix, groups: Groups, decibels: Matrix, most: int, apart: float, shifted: float
) -> Matrix:
    """Those rows of `members` (larger group, group) that are talkers. The last of the `groups` is the steady noise."""
    seconds, total = members @ groups.seconds, max(groups.seconds.sum(), FLOOR)
    under_usual = decibels @ groups.seconds / total - members @ (decibels * groups.seconds) / seconds
    groups, noise = groups.pooled(np.r_[members, np.eye(len(decibels))[-1:]]), len(members)
    loud, long = under_usual < QUIET_DB, seconds >= np.interp(total, SPEECH_SECONDS, LEAST_SECONDS)
    picked = talkers.pick_talkers(groups, np.flatnonzero(loud & long).tolist(), most, apart, shifted)
    brief = loud & ~long & (seconds >= LEAST_SECONDS[0])
    quiet = ~loud & (under_usual < QUIETEST_DB) & (seconds >= QUIET_SECONDS)
    doubtful, limits = np.flatnonzero(brief | quiet).tolist(), np.where(brief, FAR_APART, talkers.APART)
    if others := [n for n in doubtful if groups.unexplained(n, [*picked, noise]) > limits[n]]:
        picked = talkers.pick_talkers(groups, picked + others, most, apart, shifted)
    return members[picked]


def _side_by_side(found: list[Found], noise: Signatures) -> tuple[Signatures, Groups]:
    """The groups of all chunks, and then the noise."""
    every = Signatures(*map(torch.cat, zip(*(chunk.signatures for chunk in found), noise, strict=True)))
    (products, overlaps), start = every.products().cpu().double().numpy(), 0
    for _, groups, _ in found:  # within a chunk, the products are those without any segment's own
        inside = slice(start, start := start + len(groups.seconds))
        products[:, inside, inside], overlaps[:, inside, inside] = groups.products, groups.overlaps
    return every, Groups(products, overlaps, np.concatenate([*(chunk.groups.seconds for chunk in found), [0]]))


def _pooled(stretches: Signatures, members: Matrix) -> Signatures:
    return stretches.pooled(uploaded(torch.from_numpy(members), stretches.weights))
