"""Three synthesised sources, so that the examples need no files."""

import torch

RATE = 16_000
# Each column holds a source's gains in the left and the right channel.
GAINS = torch.tensor([[0.966, 0.707, 0.259], [0.259, 0.707, 0.966]])


def sources(seconds: int = 4, seed: int = 0) -> torch.Tensor:
    """A bass line, a melody and a drum, as (source, sample) of equal power."""
    generator, time = torch.Generator().manual_seed(seed), torch.arange(seconds * RATE) / RATE

    def line(pitches: list[float], length: float) -> torch.Tensor:
        notes = torch.tensor(pitches)[torch.randint(len(pitches), (int(seconds / length) + 1,), generator=generator)]
        phase = 2 * torch.pi * notes[(time / length).long()] * (time % length)
        return sum((k * phase).sin() / k for k in range(1, 12)) * (-3 * (time % length) / length).exp()

    drum = torch.randn(len(time), generator=generator) * (-25 * (time % 0.4)).exp()
    waves = torch.stack([line([82, 110, 123], 0.5), line([330, 392, 440, 523], 0.3), drum])
    return 0.1 * waves / waves.std(-1, keepdim=True)


def panned(seconds: int = 4, seed: int = 0) -> torch.Tensor:
    """Their images (source, channel, sample)."""
    return GAINS.T[..., None] * sources(seconds, seed)[:, None]
