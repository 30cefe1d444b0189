"""How many sources stand out by their direction alone, in a room or in a panned mix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchsep.models.spatial.onsets import count_delays
from torchsep.models.spatial.panning import Votes, count_pans

MAX_COUNT = 8


@dataclass(frozen=True)
class Scene:
    """A batch counts as a room if any item is one, and has as many sources as its fullest item."""

    room: bool
    each: tuple[int, ...]  # the sources of each item

    @property
    def sources(self) -> int:
        return max(self.each)


def find_scene(waveform: Tensor, sample_rate: float, rooms: Sequence[bool], votes: Callable[[], Votes]) -> Scene:
    """For (..., channel, sample) of level about 1, given which of its items are rooms.

    `votes` gives the waveform's votes for pans, which a room does not need.
    """
    each = tuple(
        min(count_delays(row, sample_rate), MAX_COUNT) if room else int(count_pans(votes().item(index), MAX_COUNT))
        for index, (row, room) in enumerate(zip(waveform.reshape(-1, *waveform.shape[-2:]), rooms, strict=True))
    )
    return Scene(any(rooms), each)
