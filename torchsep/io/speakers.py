"""The loudspeakers of surround sound. Channels are always handed on in WAV's order."""

from collections.abc import Sequence

Speakers = tuple[str, ...]
# By FFmpeg's abbreviations, in the order of the bits of WAV's channel mask.
NAMES = {
    **{"FL": "front left", "FR": "front right", "FC": "centre", "LFE": "LFE", "BL": "back left", "BR": "back right"},
    **{"FLC": "left of centre", "FRC": "right of centre", "BC": "back centre", "SL": "side left", "SR": "side right"},
    **{"TC": "top", "TFL": "top front left", "TFC": "top front centre", "TFR": "top front right"},
    **{"TBL": "top back left", "TBC": "top back centre", "TBR": "top back right"},
}
DULL = 0.05


def in_wav_order(stored: Sequence[str]) -> tuple[Speakers | None, list[int]]:
    """The speakers, if these are three or more that WAV knows, and which stored channel feeds each."""
    if len(stored) < 3 or len({*stored} & {*NAMES}) < len(stored):
        return None, list(range(len(stored)))
    speakers = tuple(name for name in NAMES if name in stored)
    return speakers, [stored.index(name) for name in speakers]


def is_believable(speakers: Speakers, brightness: Sequence[float]) -> bool:
    """Whether a layout that a format gives to any file with so many channels fits these, and they are no microphones.

    Only the LFE channel tells: it is far duller than the others. `brightness` is each channel's mean square frequency.
    """
    return "LFE" in speakers and brightness[speakers.index("LFE")] <= DULL * max(brightness)


def usual_layout(brightness: Sequence[float]) -> Speakers:
    """5.1 or 7.1 for channels that come with no layout, if that is believable; otherwise none."""
    speakers = ("FL", "FR", "FC", "LFE", "BL", "BR", "SL", "SR")[: len(brightness)]
    return speakers if len(brightness) in (6, 8) and is_believable(speakers, brightness) else ()


def mask_of(speakers: Speakers | None) -> int:
    return sum(1 << bit for bit, name in enumerate(NAMES) if name in (speakers or ()))


def of_mask(mask: int, channels: int) -> Speakers | None:
    """Bits beyond the channels are spare, as WAV has it."""
    named = [name for bit, name in enumerate(NAMES) if mask >> bit & 1][:channels]
    return in_wav_order(named)[0] if len(named) == channels else None
