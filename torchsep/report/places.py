"""Where each source sits, in words."""

from torch import Tensor

from torchsep.io.speakers import NAMES, Speakers
from torchsep.kernels.planes import power
from torchsep.pipeline.result import Findings

# A loudspeaker is named from this share of a source's power. Microphones all hear a source, to within the ratio.
LEAST_SHARE, MICROPHONE_RATIO = 0.05, 0.1


def places(findings: Findings, speakers: Speakers | None = None) -> list[str]:
    """Each source's pan, and in a room its delay too; nothing for one channel. In surround, its loudspeakers."""
    mixing, room = findings.mixing, findings.mixing.is_complex()
    if len(mixing) == 1:
        return [""] * len(findings.names)
    if by_speakers(findings, speakers):
        names = (
            [NAMES[speaker] for speaker in speakers] if speakers else [f"channel {n + 1}" for n in range(len(mixing))]
        )
        return [_among(names, row) for row in _shares(findings).T.tolist()]
    words = []
    for pan, delay in zip(findings.pans.tolist(), findings.delays.tolist(), strict=True):
        percent = round(100 * pan)
        words.append(f"{abs(percent)}% {_side(pan)}" if percent else "centre")
        if room:
            words[-1] += f", {_side(delay)} earlier by {1e3 * abs(delay):.3f} ms" if delay else ", no delay"
    return words


def by_speakers(findings: Findings, speakers: Speakers | None) -> bool:
    """Whether left and right would mean nothing. FLAC gives a layout to every file, even one of microphones."""
    if len(findings.mixing) < 3 or not findings.mixing.is_complex():
        return len(findings.mixing) > 2
    shares = _shares(findings)
    return bool(speakers) and bool((shares.amin(0) < MICROPHONE_RATIO * shares.amax(0)).any())


def _shares(findings: Findings) -> Tensor:
    """(channel, source)"""
    mixing = findings.mixing.reshape(*findings.mixing.shape[:2], -1)
    powers = (power(mixing) if mixing.is_complex() else mixing.square()).sum(-1)
    return powers / powers.sum(0).clamp_min(1e-30)


def _among(names: list[str], shares: list[float]) -> str:
    heard = sorted(
        (pair for pair in zip(names, shares, strict=True) if pair[1] >= LEAST_SHARE), key=lambda pair: -pair[1]
    )
    return heard[0][0] if len(heard) == 1 else ", ".join(f"{name} {share:.0%}" for name, share in heard)


def _side(position: float) -> str:
    return "left" if position < 0 else "right"
