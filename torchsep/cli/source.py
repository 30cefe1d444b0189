"""Reading what one separation is of: a file, a part of it, or several that are joined."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchsep.cli import joining
from torchsep.config.method import Settings
from torchsep.io.encodings import ENCODINGS, Encoding
from torchsep.io.reading import open_audio
from torchsep.io.speakers import Speakers, is_believable
from torchsep.io.tags import read_tags
from torchsep.io.writing import Metadata
from torchsep.pipeline.recorders import Joined, join
from torchsep.pipeline.recording import Cut, Recording, in_file
from torchsep.runtime.devices import enough_memory
from torchsep.runtime.errors import InputError, TorchsepError

# For a GPU, which would wait for the decoder, an input of up to this size stays in the host's memory.
GPU_INPUT_BYTES = 1 << 29


@dataclass
class Input:
    """A file, or the joined ones, read through once."""

    path: Path  # of the first
    recording: Recording
    metadata: Metadata
    track: int
    start: float  # in seconds, where in the file the stems start
    joined: Joined | None
    channel_names: list[str]  # after their files
    speakers: Speakers | None = None  # if its channels really are for loudspeakers
    lines: list[str] = field(default_factory=list)  # what to say of how it was read
    facts: dict[str, Any] = field(default_factory=dict)  # and what to save

    @property
    def is_part(self) -> bool:
        return "duration" in self.facts

    @property
    def separated_from(self) -> float:
        """Where in the file the `recording` starts, which is later if a joined recorder started later."""
        return self.joined.shared.start / self.recording.rate if self.joined else self.start


def has_own_channels(settings: Settings) -> bool:
    return bool(settings.method and settings.method.needs.own_channels)


def check_channels(encoding: Encoding, channels: int) -> None:
    if channels > encoding.most_channels:
        raise InputError(f"{encoding.container} holds at most {encoding.most_channels} channels; use --format wav24")


def read_input(path: Path, joins: Sequence[Path], part: Cut, arguments: Namespace, settings: Settings) -> Input:
    """`path` is the first of any `joins`."""
    own_channels = has_own_channels(settings)
    with open_audio(path, None if joins else arguments.track) as sound:
        track, tracks, speakers, rate = sound.track, sound.tracks, sound.speakers, sound.rate
        is_implied = sound.implies_speakers
        with naming(path):
            check_channels(ENCODINGS[arguments.format], 1 if arguments.mono or own_channels else sound.channels)
    offset = part.offset(rate)
    tags = read_tags(path, track).within(range(offset, offset + part.length(rate)))
    if joins:
        named = joining.recorders(joins, arguments.track)
        named = joining.without_copies(named) if own_channels else named
        joined = join(named, arguments.in_step, levelled=not own_channels)
        with naming(path):
            joined = joined.within(part)
        metadata, names = Metadata(tags).for_other_channels(), joining.track_names(named, joins)
        source = Input(path, joined.recording(), metadata, track, offset / rate, joined, names)
        source.lines, source.facts = joining.describe(joined, own_channels), {"joined": joining.facts(joined)}
    else:
        whole = in_file(path, track, part, GPU_INPUT_BYTES if settings.device.type == "cuda" else 0)
        names = joining.track_names([(str(path), whole)], [path])
        source = Input(path, whole, Metadata(tags, speakers), track, offset / rate, None, names)
        if speakers and (not is_implied or is_believable(speakers, whole.brightness.tolist())):
            source.speakers = speakers
    if tracks > 1 and not joins:
        source.facts["track"] = track
        others = "" if arguments.track else "; --track N takes another, and --join takes all as microphones"
        source.lines.append(f"took audio track {track} of {tracks}{others}")
    if part != Cut():
        seconds = (source.joined.shape if source.joined else source.recording.shape)[-1] / rate
        source.facts |= {"start": source.start, "duration": seconds}
        source.lines.append(f"took the part from {source.start:g} to {source.start + seconds:g} s")
    return source


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        with enough_memory("set a smaller block_seconds, such as 5"):
            yield
    except TorchsepError as error:
        raise type(error)(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None
