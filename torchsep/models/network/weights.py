"""A trained network as part of a model, and separating with it."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchsep.kernels.blocks import block_bytes
from torchsep.kernels.constants import constant
from torchsep.kernels.parallel import in_batches, spread, undivided
from torchsep.models.network import masks
from torchsep.models.network.cues import CUES, Bands, find_cues
from torchsep.models.network.grid import STEP_MS, TOP_HZ, Grid
from torchsep.models.network.unet import Design, MaskNet
from torchsep.models.parts import Part
from torchsep.models.spatial.mid_side import MidSide

# The cues compare each point with this much of the recording around it.
EXCERPT_SECONDS = 8
# A network that hears up to TOP_HZ takes audio at this rate. Its highest band stands for the little that lies above.
WHOLE_BAND_RATE = 48_000
# Far above any network that we would train. They keep a faulty file from taking all the memory.
MOST_WINDOW_MS, MOST_WIDTH, MOST_DEPTH, MOST_STEMS = 256, 64, 16, 64
METHODS: dict[tuple[str, ...], str] = {
    ("voice", "music"): "voice",
    ("voice", "drums", "bass", "other"): "four-stems",
    ("voice", "background"): "speech",
}


@dataclass(frozen=True, eq=False)
class MaskNetWeights(Part):
    """A trained `MaskNet`."""

    kind = "mask-net"
    method = "mask-net"

    design: Design
    weights: dict[str, Tensor]

    def method_for(self, stems: tuple[str, ...]) -> str | None:
        return METHODS.get(stems, self.method)

    def highest_rate(self, sample_rate: int) -> int:
        return max(sample_rate, WHOLE_BAND_RATE) if sample_rate >= 2 * TOP_HZ else sample_rate

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        return dataclasses.asdict(self.design), self.weights

    @classmethod
    def restored(cls, settings: dict[str, Any], tensors: dict[str, Tensor], sample_rate: int) -> Self:
        if "grid" not in settings:
            from torchsep.compat.first_network import restored

            return restored(tensors)  # type: ignore[return-value]
        fields: dict[str, Any] = {"grid": Grid(**settings["grid"]), "cues": tuple(settings["cues"])}
        design = Design(**settings | fields)
        _check(design, tensors, sample_rate)
        return cls(design, tensors)

    @constant
    def network(self, like: Tensor) -> MaskNet:
        """On the device and in the precision of `like`."""
        return MaskNet.holding(self.design, self.weights, like).requires_grad_(False)

    def separate(self, waveform: Tensor, sample_rate: float, overlap: float) -> Tensor:
        """All stems (..., stem, channel, sample) but the last, which is what they leave of (..., channel, sample)."""
        design, network = self.design, self.network(waveform)

        def stems_of(excerpts: Tensor) -> Tensor:
            turned = MidSide.of(excerpts, design.grid.stft(sample_rate))
            cues = find_cues(Bands(turned.spectrum, design.grid), design.cues)
            found = {term: x.unflatten(0, cues.shape[:-3]) for term, x in network(cues.flatten(0, -4)).items()}
            spectra = (masks.filtered(turned.spectrum, found, stem, design.grid) for stem in range(design.stems - 1))
            return torch.stack([turned.synthesise(spectrum, excerpts.shape[-1]) for spectrum in spectra], -3)

        return in_excerpts(stems_of, waveform, sample_rate, overlap)


def in_excerpts(separate: Callable[[Tensor], Tensor], waveform: Tensor, sample_rate: float, overlap: float) -> Tensor:
    """Cross-fade the stems of equal excerpts. `separate` gets them as (excerpt, ..., channel, sample)."""
    samples, shared = waveform.shape[-1], overlap * EXCERPT_SECONDS * sample_rate
    gaps = max(0, round((samples - shared) / (EXCERPT_SECONDS * sample_rate - shared)) - 1)
    length = math.ceil((samples + gaps * shared) / (gaps + 1))
    starts = [(samples - length) * index // max(gaps, 1) for index in range(gaps + 1)]
    ramp = torch.arange(1, length + 1, dtype=waveform.dtype, device=waveform.device)
    fade = ramp.minimum(ramp.flip(0)).div_(shared).clamp_max_(1).square_()
    # On a CPU, one excerpt's planes stay in cache.
    count = 1 if waveform.is_cpu else max(1, block_bytes(waveform) // (32 * waveform[..., :length].nbytes))

    def of_batch(batch: list[int]) -> Tensor:
        return separate(torch.stack([waveform[..., start : start + length] for start in batch]))

    stems, weights = None, waveform.new_zeros(samples)
    for batches in in_batches(in_batches(starts, count), 8 if waveform.is_cpu else 1):
        for batch, found in zip(batches, spread(undivided(of_batch), batches), strict=True):
            stems = found.new_zeros(*found.shape[1:-1], samples) if stems is None else stems
            for start, part in zip(batch, found, strict=True):
                stems[..., start : start + length].addcmul_(part, fade)
                weights[start : start + length] += fade
    assert stems is not None
    return stems.div_(weights)


def _check(design: Design, tensors: dict[str, Tensor], sample_rate: int) -> None:
    grid = design.grid
    sizes = zip((design.width, design.depth, design.stems), (MOST_WIDTH, MOST_DEPTH, MOST_STEMS), strict=True)
    if not all(type(size) is int and 1 <= size <= most for size, most in [*sizes, (grid.window_ms, MOST_WINDOW_MS)]):
        raise ValueError("its network has no valid size")
    if grid.window_ms % STEP_MS or grid.top_hz != sample_rate / 2 or not {*design.cues} <= CUES.keys():
        raise ValueError("its network has no valid bands or cues")
    with torch.device("meta"):
        wanted = {name: value.shape for name, value in MaskNet(design).state_dict().items()}
    if wanted != {name: value.shape for name, value in tensors.items()}:
        raise ValueError("it lacks the network's weights")
