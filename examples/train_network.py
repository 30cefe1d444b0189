"""Train a small network through the multichannel Wiener filter, on the SI-SDR of the waveforms."""

import torch
from sounds import GAINS, panned

from torchsep import metrics, nn

torch.manual_seed(0)
stft, wiener, istft = nn.STFT(512), nn.WienerFilter(GAINS), nn.ISTFT(512)
network = torch.nn.Sequential(
    torch.nn.Conv2d(3, 12, 5, padding=2), torch.nn.ReLU(), torch.nn.Conv2d(12, 3, 3, padding=1)
)
optimiser = torch.optim.Adam(network.parameters(), lr=0.02)


def score(images):
    spectrum = stft(images.sum(0))  # (channel, frame, freq)
    # What is left when each source in turn is cancelled.
    cancelled = GAINS[1, :, None, None] * spectrum[0] - GAINS[0, :, None, None] * spectrum[1]
    variances = network((cancelled.abs() + 1e-3).log()).softmax(0)  # (source, frame, freq)
    stems = istft(wiener(spectrum, variances), images.shape[-1])
    return metrics.si_sdr(images.flatten(1), stems.flatten(1)).mean()


held_out = panned(seed=1000)
print(f"untrained: {score(held_out).item():.1f} dB")
for step in range(60):
    optimiser.zero_grad()
    (-score(panned(1, seed=step))).backward()
    optimiser.step()
print(f"trained: {score(held_out).item():.1f} dB")
