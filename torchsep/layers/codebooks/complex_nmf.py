"""NMF that adds complex spectra, not their powers (Rapaport 2011, section 2.6)."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.kernels.blocks import frame_blocks
from torchsep.kernels.codebooks import complex_nmf
from torchsep.kernels.planes import FLOOR, add_up
from torchsep.layers.base import Learned
from torchsep.layers.codebooks.band import Band, pick_codebooks, wiener_masks
from torchsep.layers.codebooks.decoder import SingleChannel, check_all_modelled
from torchsep.layers.mixture import Mixture
from torchsep.models.dictionary import by_source, concatenate_bases, encode
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, count_option, option

START_ITERATIONS = 30


@dataclass(frozen=True)
class ComplexNmfLayer(SingleChannel):
    """Fits a gain in each frame and a phase at each point to every NMF basis (Rapaport 2011, eq. 2.46).

    The mixture's phase is a fixed point of the update, so each component starts with the phase of its source's stem
    under plain NMF. Every channel is fitted alone.
    """

    kind = "complex-nmf"

    iterations: int = count_option(5, "Updates of the gains and phases")
    sparsity: float = option(1.0, "The penalty on the gains' sum, for bases of unit norm", low=0, high=MOST_VALUE)

    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Learned]:
        band = Band.of(mixture, pick_codebooks(mixture.models, ("nmf",), 0, self.kind))
        check_all_modelled(mixture, self.kind)
        if any(book.spectra.shape[-2] > 1 for book in band.books):
            raise ConfigError(f"{self.kind} takes no convolutive bases; train with model.lags=1")
        bins, ranks = band.power.shape[-1], [len(book.spectra) for book in band.books]
        bases = concatenate_bases([book.bases("magnitude") for book in band.books], ())
        level = (band.level / mixture.waveform.shape[-2]).sqrt().unsqueeze(-1)
        spectrum = band.spectrum[..., :bins] / level
        gains = encode(spectrum.abs() + FLOOR, bases, START_ITERATIONS)
        masks = wiener_masks(by_source(gains, bases, ranks))
        stems = band.stft.synthesise(masks * spectrum.unsqueeze(-3), mixture.waveform.shape[-1])
        start = (band.stft.analyse(stems)[..., :bins] + FLOOR).sgn()
        blocks = frame_blocks(spectrum.shape[-2], 2 * sum(ranks) * bins * math.prod(spectrum.shape[:-2]), gains)
        fits = [
            self._fit(spectrum[..., block, :], gains[..., block, :], bases.squeeze(-2), start[..., block, :], ranks)
            for block in blocks
        ]
        spectra = torch.cat([parts for parts, _ in fits], -2).transpose(-4, -3) * level.unsqueeze(-1)
        images = band.stft.synthesise(spectra, mixture.waveform.shape[-1])
        images += (mixture.waveform - images.sum(-3)).unsqueeze(-3) / len(ranks)
        models = tuple(band.for_each_item(book.model) for book in band.books)
        return images, Learned.of(band.per_point(-add_up(costs for _, costs in fits)), models)

    def _fit(
        self, spectrum: Tensor, gains: Tensor, bases: Tensor, start: Tensor, ranks: list[int]
    ) -> tuple[Tensor, Tensor]:
        """The sources' spectra (..., channel, source, frame, freq), and the costs (..., iteration)."""
        pairs, costs = zip(start.unbind(-3), ranks, strict=True), []
        phases = torch.cat([mask.unsqueeze(-2).expand(*mask.shape[:-1], rank, -1) for mask, rank in pairs], -2)
        for _ in range(self.iterations):
            gains, phases, cost = complex_nmf.step(spectrum, gains, bases, phases, self.sparsity)
            costs.append(cost.sum(-1).mean(-1))
        edges = [slice(*pair) for pair in itertools.pairwise([0, *itertools.accumulate(ranks)])]
        parts = torch.stack(
            [complex_nmf.model(gains[..., columns], bases[columns], phases[..., columns, :]) for columns in edges], -3
        )
        # What the model leaves is shared as the updates share it.
        shares = wiener_masks(torch.stack([gains[..., columns] @ bases[columns] for columns in edges], -3))
        return parts + shares * (spectrum - parts.sum(-3)).unsqueeze(-3), torch.stack(costs, -1)
