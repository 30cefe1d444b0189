"""Taking a codec's padding off files that are to be compared sample by sample."""

import logging
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchsep.io.reading import open_audio
from torchsep.runtime.errors import InputError

# An encoder's delay and its last frame add up to less than the longer of these.
MOST_SECONDS, MOST_SAMPLES = 0.15, 4096

log = logging.getLogger(__name__)


def without_padding(paths: Sequence[Path], signals: Sequence[Tensor], references: int, rate: int) -> list[Tensor]:
    """Signals (channel, sample), of which the first are the `references`, cut to the shortest."""
    lengths = [signal.shape[-1] for signal in signals]
    least = min(lengths)
    shortest = paths[lengths.index(least)]
    for index, (path, length) in enumerate(zip(paths, lengths, strict=True)):
        # A reference that no codec wrote has the true length, so whatever is shorter lacks something.
        if length - least > max(MOST_SECONDS * rate, MOST_SAMPLES) or (
            length > least and index < references and not _is_lossy(path)
        ):
            raise InputError(f"{shortest} has {least} samples but {path} has {length}; they must match")

    def total(length: int) -> Tensor:
        return torch.stack([signal for signal in signals if signal.shape[-1] == length]).sum(0)

    leads = {length: _lead(total(length), total(least)) for length in set(lengths) - {least}}
    for length, lead in leads.items():
        names = ", ".join(path.name for path, other in zip(paths, lengths, strict=True) if other == length)
        log.warning(
            "taken as a codec's padding in %s: %d samples before and %d after", names, lead, length - least - lead
        )
    return [signal[:, leads.get(length, 0) :][:, :least] for signal, length in zip(signals, lengths, strict=True)]


def _lead(padded: Tensor, exact: Tensor) -> int:
    """Where the one starts in the other, by their correlation with all frequencies at one level."""
    size = 1 << padded.shape[-1].bit_length()
    cross = (torch.fft.rfft(padded, size) * torch.fft.rfft(exact, size).conj()).sum(0)
    fits = torch.fft.irfft(cross / (cross.abs() + 1e-3 * cross.abs().mean() + 1e-300), size)
    return int(fits[: padded.shape[-1] - exact.shape[-1] + 1].argmax())


def _is_lossy(path: Path) -> bool:
    with open_audio(path) as sound:
        return sound.lossy
