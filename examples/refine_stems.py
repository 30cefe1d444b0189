"""Refine stems from another separator. Here that is a soft mask, the same in both channels, as many networks give."""

from sounds import RATE, panned

import torchsep
from torchsep import functional, metrics

images = panned()
mixture = images.sum(0)
magnitudes = functional.stft(images).abs().mean(1)
rough = functional.istft(functional.wiener_filter(functional.stft(mixture), magnitudes), mixture.shape[-1])

for name, stems in {
    "as given": rough,
    "refined": torchsep.separate(mixture, RATE, estimates=rough).images,
    "after a gsmm layer": torchsep.separate(mixture, RATE, "gsmm", estimates=rough).images,
}.items():
    print(f"{name}: {metrics.si_sdr(images.flatten(1), stems.cpu().flatten(1)).mean():.1f} dB")
