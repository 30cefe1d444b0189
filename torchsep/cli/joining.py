"""`--join`: which recorders the inputs hold, and what to say of them."""

import math
from collections.abc import Sequence
from pathlib import Path

from torchsep.io.reading import open_audio
from torchsep.pipeline.recorders import Joined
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


def describe(joined: Joined) -> list[str]:
    lines = []
    for recorder in joined.others:
        start, drift = recorder.clock.when(0), 1e6 * recorder.clock.drift
        offset = f"{abs(start):.4f} s" if abs(start) >= 1 else f"{1000 * abs(start):.1f} ms"
        when = f"starts {offset} {'later' if start >= 0 else 'earlier'}"
        line = f"  {recorder.name} {when}, with a drift of {drift:+.1f} ppm"
        lines.append(
            line
            + (f"; its level was changed by {20 * math.log10(recorder.gain):+.1f} dB" if recorder.gain != 1 else "")
        )
    shared, first = joined.shared, joined.first
    if len(joined.samples) - len(shared) > NOTABLE_SECONDS * first.rate:
        lines.append(
            f"  all ran only from {shared.start / first.rate:.1f} to {shared.stop / first.rate:.1f} s; "
            "outside that, each stem has an equal share of the sound"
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
