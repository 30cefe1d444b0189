"""Separating one channel by independent components (Rapaport 2011, section 2.3)."""

import math
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.blocks import frame_blocks
from torchsep.kernels.codebooks import ica, subspaces
from torchsep.kernels.constants import uploaded
from torchsep.kernels.planes import FLOOR, add_up, running_sum, summed_power
from torchsep.layers.base import Learned
from torchsep.layers.codebooks.band import at_models_rate, masked_images, pick_codebooks, wiener_masks
from torchsep.layers.codebooks.decoder import SingleChannel, check_all_modelled
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, count_option, option

CONJUGATE_STEPS = 3


@dataclass(frozen=True)
class IcaBasesLayer(SingleChannel):
    """The likeliest waveforms that sum to the mixture, under each source's basis functions (Rapaport 2011, eq. 2.3).

    Each block of samples is solved alone, from the Wiener estimate, and overlapping blocks are averaged. The sources
    are taken to be as loud, beside each other, as in training.
    """

    kind = "ica-bases"

    iterations: int = count_option(8, "Reweightings; at 0 the stems are the Wiener estimate", low=0)
    shifts: int = option(4, "The blocks that cover each sample", low=1, high=64)
    rounding: float = option(
        0.1, "Added to each squared coefficient, which takes the cusp off its density", low=1e-06, high=MOST_VALUE
    )

    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Learned]:
        books = pick_codebooks(mixture.models, ("ica",), 0, self.kind)
        check_all_modelled(mixture, self.kind)
        if len({cast(Tensor, book.functions).shape for book in books}) > 1:
            raise ConfigError("the models' basis functions differ in length; train them with the same model.states")
        functions = uploaded(torch.stack([cast(Tensor, book.functions) for book in books]), mixture.waveform)
        exponents = uploaded(torch.cat([cast(Tensor, book.exponents) for book in books]), functions)
        size, waveform, back = functions.shape[-1], *at_models_rate(mixture, mixture.models[0])
        level = (waveform.square().mean((-2, -1), keepdim=True) * size / functions.square().sum() + FLOOR**2).sqrt()
        hop = math.ceil(size / self.shifts)
        count = math.ceil((waveform.shape[-1] + size - hop) / hop)
        blocks = pad(waveform / level, (size - hop, count * hop - waveform.shape[-1])).unfold(-1, size, hop)
        rows, upper = torch.linalg.qr(functions.flatten(0, 1))
        wiener = torch.linalg.solve_triangular(upper, rows.mT, upper=True)
        parts, costs = [], []
        for block in frame_blocks(count, 4 * len(rows) * math.prod(waveform.shape[:-1]), waveform):
            coefficients, history = self._likeliest(blocks[..., block, :] @ wiener, exponents, rows)
            parts.append((coefficients.unflatten(-1, (-1, size)).movedim(-2, -3) @ functions).transpose(-4, -3))
            costs.append(history)
        images = _overlapped(torch.cat(parts, -2), hop)[..., size - hop :][..., : waveform.shape[-1]]
        return back(images * level.unsqueeze(-1)), Learned.of(-add_up(costs) / (count * size))

    def _likeliest(self, coefficients: Tensor, exponents: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        history = []
        for iteration in range(self.iterations + 1):
            cost, slopes = ica.costs(coefficients, exponents, self.rounding)
            history.append(cost.sum((-2, -1)).mean(-1))
            if iteration < self.iterations:
                coefficients = ica.likeliest_step(coefficients, slopes, rows, CONJUGATE_STEPS)
        return coefficients, torch.stack(history, -1)


def _overlapped(blocks: Tensor, hop: int) -> Tensor:
    """The mean of blocks (..., block, size) under a window that trusts their middles."""
    count, size = blocks.shape[-2:]
    window = torch.sin((torch.arange(size, dtype=blocks.dtype, device=blocks.device) + 0.5) * (math.pi / size)).square()

    def added(values: Tensor) -> Tensor:
        pieces = pad(values, (0, -size % hop)).split(hop, -1)
        return add_up(pad(piece, (0, 0, n, len(pieces) - 1 - n)) for n, piece in enumerate(pieces)).flatten(-2)

    return added(blocks * window) / added(window.expand(count, -1)).clamp_min(FLOOR)


@dataclass(frozen=True)
class IsaLayer(SingleChannel):
    """Independent subspace analysis of the magnitudes, which needs no model (Rapaport 2011, section 2.3).

    Components are grouped by the KL divergence between their spectra, and the stems are in order from low to high.
    """

    kind = "isa"
    needs = Needs(estimate=False)

    components: int = option(16, "The most that the SVD keeps", low=2, high=256)
    share: float = option(0.9, "It keeps only as many as hold this share of the energy", low=0, high=1)
    iterations: int = count_option(30, "Of the ICA")

    def check(self, sources: int) -> None:
        if self.components < sources:
            raise ConfigError(f"{self.components} components cannot make {sources} sources; raise isa.components")

    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Learned]:
        spectrum = mixture.stft.analyse(mixture.waveform - mixture.waveform.mean(-1, keepdim=True))
        envelopes, spectra = self._components(summed_power(spectrum.unbind(-3)).sqrt(), mixture.sources, fitting)
        masses = spectra.square().sum(-1) * envelopes.square().mean(-2)
        members = subspaces.grouped(subspaces.divergences(spectra.square()), masses, mixture.sources)
        members = subspaces.from_low_to_high(members, spectra.square())
        parts = (envelopes.unsqueeze(-3) * members.unsqueeze(-2)) @ spectra.unsqueeze(-3)
        masks = wiener_masks(parts.clamp_min_(0).add_(FLOOR))
        return masked_images(mixture.waveform, mixture.stft, spectrum, masks), Learned()

    def _components(self, magnitude: Tensor, sources: int, fitting: Fitting) -> tuple[Tensor, Tensor]:
        """Envelopes (..., frame, component) and spectra (..., component, freq). Spare ones have no spectrum."""
        (frames, bins), count, data = magnitude.shape[-2:], self.components, magnitude.double()
        padded = pad(data, (0, max(0, count - bins), 0, max(0, count - frames)))
        _, values, right = torch.linalg.svd(padded, full_matrices=False)
        energies, places = values.square(), torch.arange(count, device=values.device)
        needed = (running_sum(energies) - energies)[..., :count] < self.share * energies.sum(-1, keepdim=True)
        directions = right[..., :count, :bins] * (needed | (places < sources)).unsqueeze(-1)
        scales = values[..., :count, None] / math.sqrt(frames) + FLOOR
        white = data @ (directions / scales).mT  # not centred: an envelope is sparse about zero, not about its mean
        rotation = torch.eye(count, dtype=data.dtype, device=data.device)
        for _ in range(self.iterations):
            rotation = ica.rotated(rotation, *ica.contrast_sums(white, rotation))
        return (white @ rotation.mT).to(magnitude), (rotation @ (directions * scales)).to(magnitude)
