"""GMMs at other resolutions than one STFT's (Rapaport 2011, the end of section 2.4)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.kernels.codebooks import dictionary
from torchsep.kernels.signal.wavelets import Packets
from torchsep.layers.base import Learned
from torchsep.layers.codebooks.band import Band, at_models_rate, levelled, pick_codebooks, wiener_masks
from torchsep.layers.codebooks.decoder import SingleChannel, check_all_modelled
from torchsep.layers.codebooks.factorial import FactorialLayer
from torchsep.layers.mixture import Mixture
from torchsep.models.codebooks.codebook import Codebook
from torchsep.models.dictionary import by_source
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import count_option, option


@dataclass(frozen=True)
class GmmWindowsLayer(SingleChannel):
    """Explains the mixture with GMMs of several windows, from the longest to the shortest (Rapaport 2011, section 2.4).

    Under each window all states get a gain in each frame. What the strong ones explain goes to their sources, and the
    rest to the next window.
    """

    kind = "gmm-windows"

    iterations: int = count_option(20, "Itakura-Saito updates of the gains, under each window")
    threshold: float = option(0.1, "A state is strong from this share of its frame's power", low=0, high=1)

    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Learned]:
        check_all_modelled(mixture, self.kind)
        count = max(1, *(sum(book.kind == "gmm" for book in model.codebooks) for model in mixture.models))
        windows = [pick_codebooks(mixture.models, ("gmm",), index, self.kind) for index in range(count)]
        windows.sort(key=lambda books: -books[0].stft.length)
        rest, images, learned = mixture.waveform, None, Learned()
        for books in windows:
            band = Band.of(replace(mixture, waveform=rest), books)
            last = books is windows[-1]
            masks, score = self._masks(band, 0 if last else self.threshold)
            found = band.images(masks[..., :-1, :, :] if last else masks)
            modelled, rest = found[..., : len(books), :, :], found[..., -1, :, :]
            images = modelled if images is None else images + modelled
            models = tuple(band.for_each_item(book.gmm) for book in band.books)
            learned |= Learned.of(band.per_point(score), models).under(str(books[0].stft.length))
        assert images is not None
        return images, learned

    def _masks(self, band: Band, threshold: float) -> tuple[Tensor, Tensor]:
        """Those of the sources and then of the rest, and minus the divergence (..., 1)."""
        power, spectra = band.floored(band.books), torch.cat([book.spectra for book in band.books]).unsqueeze(-2)
        gains = dictionary.flat_start(power, spectra)
        for _ in range(self.iterations):
            gains = dictionary.activation_step(power, gains, spectra, "is")
        powers = gains * spectra.sum((-2, -1))
        strong = gains * (powers >= threshold * powers.sum(-1, keepdim=True))
        parts = by_source(strong, spectra, [len(book.spectra) for book in band.books])
        parts = torch.cat([parts, dictionary.reconstruct(gains - strong, spectra).unsqueeze(-3)], -3)
        misfit = dictionary.divergence(power, parts.sum(-3), "is").sum((-2, -1))
        return wiener_masks(parts), -misfit.unsqueeze(-1)


@dataclass(frozen=True)
class PacketBand(Band):
    """A mixture under its models' wavelet packets. `spectrum` and `stft` are not used."""

    packets: Packets
    coefficients: list[Tensor]
    samples: int
    back: Callable[[Tensor], Tensor]

    def images(self, masks: Tensor) -> Tensor:
        masked = (self.packets.masked(self.coefficients, mask.unsqueeze(-3)) for mask in masks.unbind(-3))
        return self.back(torch.stack([self.packets.synthesise(source, self.samples) for source in masked], -3))


@dataclass(frozen=True)
class GmmWaveletLayer(FactorialLayer):
    """The `factorial` layer on Bark-scaled wavelet packets, in place of an STFT (Rapaport 2011, section 2.4)."""

    kind = "gmm-wavelet"
    learns_rest = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.overlap is not None:
            raise ConfigError("wavelet packets have no overlap to set; leave overlap at null")

    @property
    def accepts(self) -> tuple[str, ...]:
        return ("gmm-wavelet",)

    def band(self, mixture: Mixture, books: list[Codebook]) -> Band:
        waveform, back = at_models_rate(mixture, mixture.models[0])
        packets = Packets.of(books[0].stft.hop, mixture.models[0].sample_rate)
        coefficients = packets.analyse(waveform)
        books = [book.for_band(len(packets.widths), waveform) for book in books]
        level, power = levelled(packets.powers(coefficients).sum(-3), books, mixture.sources)
        return PacketBand(
            mixture, books[0].stft, power, level, power, books, packets, coefficients, waveform.shape[-1], back
        )
