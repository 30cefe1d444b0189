"""`--join`: which recorders the inputs hold, and what to say of them."""

import math
from collections.abc import Sequence
from pathlib import Path

from torchsep.io.reading import open_audio
from torchsep.pipeline.channels import find_repeats
from torchsep.pipeline.recorders import IN_STEP, Joined
from torchsep.pipeline.recording import Recording, in_file
from torchsep.runtime.errors import ConfigError

# A stretch that some recorder lacks is mentioned only if it is at least this long.
NOTABLE_SECONDS = 0.1


def recorders(paths: Sequence[Path], only: int | None) -> list[tuple[str, Recording]]:
    """Every audio track of every file, or `only` that one, by name. If there is only one, its channels."""
    named = []
    for path in paths:
        with open_audio(path) as sound:
            tracks = sound.tracks
        named += [
            (f"{path}{f', track {track}' * (tracks > 1)}", in_file(path, track))
            for track in ([only] if only and tracks > 1 else range(1, tracks + 1))
        ]
    if len(named) > 1:
        return named
    ((name, whole),) = named
    if whole.channels == 1:
        raise ConfigError(f"--join needs two or more microphones, and {name} has one; name the other files too")
    return [(f"{name}, channel {index + 1}", whole.of_channels([index])) for index in range(whole.channels)]


def are_microphones(paths: Sequence[Path]) -> bool:
    """Whether they are one recording to a method that needs a microphone for each source, as some file has only one."""

    def channels(path: Path) -> int:
        with open_audio(path) as sound:
            return sound.channels

    return len(paths) > 1 and 1 in map(channels, paths)


def without_copies(named: Sequence[tuple[str, Recording]]) -> list[tuple[str, Recording]]:
    """A microphone that was saved as stereo is one channel."""
    repeats = (find_repeats(recording.products, False) for _, recording in named)
    return [(name, x.of_channels(found.kept) if found else x) for (name, x), found in zip(named, repeats, strict=True)]


def track_names(named: Sequence[tuple[str, Recording]], paths: Sequence[Path]) -> list[str]:
    """A name for each channel: its file's, with a number if that has several."""
    files = [
        max((path for path in paths if name.startswith(str(path))), key=lambda x: len(str(x))) for name, _ in named
    ]
    each = [path for path, (_, recording) in zip(files, named, strict=True) for _ in range(recording.channels)]
    return [
        path.stem + (f"_{each[:index].count(path) + 1}" if each.count(path) > 1 else "")
        for index, path in enumerate(each)
    ]


def describe(joined: Joined, own_channels: bool) -> list[str]:
    lines = []
    for recorder in joined.others:
        start, drift = recorder.clock.when(0), 1e6 * recorder.clock.drift
        offset = f"{abs(start):.4f} s" if abs(start) >= 1 else f"{1000 * abs(start):.1f} ms"
        when = f"starts {offset} {'later' if start >= 0 else 'earlier'}"
        moved = f"{when}, with a drift of {drift:+.1f} ppm"
        line = f"  {recorder.name} {'is in step, and was not moved' if recorder.clock == IN_STEP else moved}"
        lines.append(
            line
            + (f"; its level was changed by {20 * math.log10(recorder.gain):+.1f} dB" if recorder.gain != 1 else "")
        )
    shared, first = joined.shared, joined.first
    if len(joined.samples) - len(shared) > NOTABLE_SECONDS * first.rate:
        left = "its own channel as it was" if own_channels else "an equal share of the sound"
        lines.append(
            f"  all ran only from {shared.start / first.rate:.1f} to {shared.stop / first.rate:.1f} s; "
            f"outside that, each stem has {left}"
        )
    return lines


def facts(joined: Joined) -> list[dict[str, float]]:
    """For the saved config."""
    return [
        {
            "starts_seconds": round(other.clock.when(0), 6),
            "drift_ppm": round(1e6 * other.clock.drift, 2),
            "gain": other.gain,
        }
        for other in joined.others
    ]
