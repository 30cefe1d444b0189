"""Where each source sits, in words."""

from torchsep.pipeline.result import Findings


def places(findings: Findings) -> list[str]:
    """Each source's pan, and in a room its delay too; nothing for one channel."""
    room = findings.mixing.is_complex()
    if len(findings.mixing) == 1:
        return [""] * len(findings.names)
    words = []
    for pan, delay in zip(findings.pans.tolist(), findings.delays.tolist(), strict=True):
        percent = round(100 * pan)
        words.append(f"{abs(percent)}% {_side(pan)}" if percent else "centre")
        if room:
            words[-1] += f", {_side(delay)} earlier by {1e3 * abs(delay):.3f} ms" if delay else ", no delay"
    return words


def _side(position: float) -> str:
    return "left" if position < 0 else "right"
