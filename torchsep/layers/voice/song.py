"""Voice and music by GMMs that are adapted to the song (Ozerov 2007, section IV)."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR
from torchsep.layers.base import Layer, Learned, Separated
from torchsep.layers.codebooks.band import Band, pick_codebooks
from torchsep.layers.codebooks.factorial import FactorialLayer
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Supplied
from torchsep.layers.voice.base import SONG, VoiceLayer
from torchsep.models.activity import ticks_to_frames
from torchsep.models.codebooks.adapted import adapt_gmm
from torchsep.models.codebooks.codebook import Codebook
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.voice.stems import VOICE
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, count_option, option

# With less music alone than this, the general model stays: the paper's "no-adapt".
MIN_PAUSE_SECONDS = 3.0


@dataclass(frozen=True)
class SongLayer(VoiceLayer, FactorialLayer):
    """Adapts GMMs of voice and music to the song, and masks with them (Ozerov 2007, eqs. 15, 22 and 8).

    With your own models, only given spans mute the voice.
    """

    kind = "song"
    needs = replace(SONG, models=True, stft=False)

    rounds: int = count_option(5, low=0)
    filters: bool | tuple[bool, ...] = (True, False)
    gains: bool | tuple[bool, ...] = (True, False)
    learn_from: Literal["nothing", "pauses", "estimate", "references"] = option(
        "pauses", "For the music: its pauses, the current estimate or nothing; or the references, for both"
    )
    relevance: float = option(0.0, "Tau: 0 retrains, and a large value keeps the general model", low=0, high=MOST_VALUE)
    states: int | None = option(None, "Of what is learned; null is the general model's count", low=1, high=1024)
    iterations: int = count_option(40, "Steps of EM in learning it")
    mute: bool = option(False, "Silence the voice outside its spans")
    share: float = option(
        1.0, "The weight of the new stems against the current ones; at 0 the layer is passed over", low=0, high=1
    )
    own_share: float | None = option(None, "The least such weight with your own models", low=0, high=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.relevance and self.states:
            raise ConfigError("with a relevance above 0 the states are the general model's; set states=null")
        if self.hmm and self.learn_from != "nothing":
            raise ConfigError("a model that is learned from the song has no transitions; set hmm=false")

    @property
    def reads_estimate(self) -> bool:
        return self.learn_from == "estimate" or self.share < 1

    def planned(self, supplied: Supplied) -> Layer | None:
        if supplied.models and self.own_share is not None:
            # Such models may hear singing that the earlier layers missed, so only given spans mute them.
            mute = self.mute and VOICE in supplied.spans
            return replace(self, share=max(self.share, self.own_share), own_share=None, mute=mute).planned(supplied)
        return self if self.share else None

    def remark(self, result: Separated) -> str | None:
        if (general := super().remark(result)) or self.learn_from != "pauses" or VOICE not in result.spans:
            return general
        if result.seconds - sum(end - start for start, end in result.spans[VOICE]) >= MIN_PAUSE_SECONDS:
            return None
        return "the song has no instrumental passage to learn the music from; method=voice needs none"

    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Learned]:
        band = Band.of(mixture, pick_codebooks(mixture.models, self.accepts, self.codebook, self.kind), self.overlap)
        current = mixture.images(estimate) if self.reads_estimate else None
        books, every = band.books, torch.ones_like(band.power[..., 0])
        if self.learn_from == "references":
            if mixture.references is None:
                raise ConfigError("ideal models are learned from the true sources; pass references in Python")
            pairs = zip(books, band.power_of(mixture.references).unbind(-3), strict=True)
            books = [self._learn(book, power, every, fitting) for book, power in pairs]
        elif current is not None and self.learn_from == "estimate":
            books = [books[0], self._learn(books[1], band.power_of(current[..., 1:, :, :]).squeeze(-3), every, fitting)]
        elif self.learn_from == "pauses":
            books = [books[0], self._learn_pauses(band, fitting)]
        decoded = self.decode(band, books, fitting)
        masks = decoded.masks
        if self.mute:
            masks[..., 0, :, :] *= self._sung(band, soft=True).unsqueeze(-1)
            masks[..., 1, :, :] = 1 - masks[..., 0, :, :]
        images = band.images(masks)
        return images if current is None else current.lerp_(images, self.share), decoded.learned(band)

    def _sung(self, band: Band, soft: bool) -> Tensor:
        """How much of each frame (..., frame) is sung."""
        if (scores := band.mixture.activity.get(VOICE)) is None:
            raise ConfigError("the song layer needs to know when the voice sings; give the spans, or put segment first")
        sung = scores.sigmoid() if soft else (scores > 0).to(scores)
        return ticks_to_frames(sung, band.stft, band.mixture.sample_rate, band.power.shape[-2])

    def _learn_pauses(self, band: Band, fitting: Fitting) -> Codebook:
        general, paused = band.books[1], (self._sung(band, soft=False) == 0).to(band.power)
        enough = paused.sum(-1, keepdim=True) * (band.stft.hop / band.mixture.sample_rate) >= MIN_PAUSE_SECONDS
        learned = self._learn(general, band.power, torch.where(enough, paused, 1), fitting)
        # An item without pauses keeps the general model's states, repeated or thinned to as many.
        states = torch.arange(learned.weights.shape[-1], device=paused.device) % general.weights.shape[-1]
        weights, spectra = general.weights.take(states), general.spectra.index_select(0, states)
        return replace(
            learned,
            weights=torch.where(enough, learned.weights, weights / weights.sum()),
            spectra=torch.where(enough.unsqueeze(-1), learned.spectra, spectra),
        )

    def _learn(self, general: Codebook, power: Tensor, chosen: Tensor, fitting: Fitting) -> Codebook:
        model = adapt_gmm(
            power + max(general.floor, FLOOR),
            chosen,
            general.gmm,
            relevance=self.relevance,
            states=self.states or general.weights.shape[-1],
            iterations=self.iterations,
            fitting=fitting,
        )
        return replace(general, weights=model.weights, spectra=model.spectra)
