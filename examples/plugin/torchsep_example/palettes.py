"""A kind of model with stems of its own: what is saved, how it is trained, and the layer that runs it.

Train it on files that are named after their stems, such as takes/1/piano.wav and takes/2/flute.wav:

    torchsep train takes/ -o trio.safetensors model=palettes
    torchsep separate mix.wav --model trio.safetensors --labels who.txt
"""

from dataclasses import dataclass, replace

import torch

from torchsep.layers import Layer, Needs, Outcome, option
from torchsep.models import GSMM, Part
from torchsep.training import Trainer

# A stem sounds where it has more than this share of its own mean magnitude.
SOUNDING = 0.3
TINY = 1e-9


@dataclass(frozen=True)
class Palettes(Part):
    """A few magnitude spectra for each stem."""

    kind = "palettes"
    method = "palettes"

    stft: object  # the one that the trainer was given
    spectra: torch.Tensor  # (stem, state, freq), each of sum 1


@dataclass(frozen=True)
class PalettesTrainer(Trainer):
    kind = "palettes"

    states: int = option(24, "Spectra for each stem", low=1)

    def fit(self, corpus, stft, sample_rate, training):
        spectra = []
        for stem in corpus.stems:
            takes = [clip.waveform(sample_rate, training.like) for clip in corpus.clips if clip.path.stem == stem]
            power = torch.cat([stft.analyse(take).abs().square().mean(0) for take in takes])
            spectra.append(GSMM.fit(power + TINY, self.states, seed=training.seed).spectra.sqrt())
        return Palettes(stft, torch.nn.functional.normalize(torch.stack(spectra), 1, -1).cpu())


@dataclass(frozen=True)
class PalettesLayer(Layer):
    """Explains each frame as a sum of the stems' spectra. A labelled stem is silent outside its spans."""

    kind = "palettes"
    needs = Needs(estimate=False, trained=("palettes",), activity=True, stft=False)

    iterations: int = option(40, "Updates of the spectra's weights", low=1)

    def apply(self, mixture, estimate, fitting):
        model = mixture.trained["palettes"]
        palettes = model.part(Palettes)
        view = replace(mixture, stft=palettes.stft.stretched(mixture.sample_rate / model.sample_rate))
        spectra = palettes.spectra[..., : view.stft.bins].to(mixture.waveform)
        magnitude = view.energy.sqrt().unsqueeze(-3)
        weights = magnitude.new_ones(*magnitude.shape[:-3], len(spectra), view.frames, spectra.shape[1])
        for index, name in enumerate(mixture.names):
            if name in mixture.labelled:
                weights[..., index, :, :] *= view.per_frame(mixture.activity[name].sigmoid()).unsqueeze(-1) > 1e-3
        for _ in range(self.iterations):
            weights *= (magnitude / ((weights @ spectra).sum(-3, keepdim=True) + TINY)) @ spectra.mT
        parts = weights @ spectra
        masks = (parts.square() + TINY) / (parts.square() + TINY).sum(-3, keepdim=True)
        levels = parts.sum(-1)
        log_odds = view.per_tick(((levels + TINY) / (SOUNDING * levels.mean(-1, keepdim=True) + 2 * TINY)).log())
        heard = mixture.with_activity(dict(zip(mixture.names, log_odds.unbind(-2), strict=True)))
        return Outcome(mixture.adopt(view.images(view.masked(masks))), mixture=heard)
