"""Automatic vocal/non-vocal segmentation (Ozerov 2007, section IV-B)."""

from dataclasses import dataclass, replace

from torchsep.kernels.signal.channels import downmix
from torchsep.layers.base import Layer, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Supplied
from torchsep.layers.voice.base import SONG, VoiceLayer
from torchsep.models.activity import count_ticks, frames_to_ticks
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.voice.segmenter import Segmenter, mfcc_features
from torchsep.models.voice.stems import VOICE, VOICE_AND_MUSIC
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, option


@dataclass(frozen=True)
class SegmentLayer(VoiceLayer):
    """Finds when the voice sings (Ozerov 2007, eq. 14). The stems, and spans that are already known, are kept."""

    kind = "segment"
    needs = replace(SONG, trained=("segmenter",), stft=False)

    block_ms: float = option(
        1000.0, "Over which the evidence is averaged; 0 decides frame by frame (eq. 13)", low=0, high=60_000
    )
    threshold: float = option(0.0, "Psi; a higher one finds less singing", low=-MOST_VALUE, high=MOST_VALUE)

    @property
    def takes(self) -> tuple[str, ...]:
        return VOICE_AND_MUSIC  # it hands the estimate on

    def planned(self, supplied: Supplied) -> Layer | None:
        return None if VOICE in supplied.spans else self

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        if VOICE in mixture.activity:
            return Outcome(estimate)
        trained = mixture.trained["segmenter"]
        model, rate = trained.part(Segmenter), mixture.sample_rate
        features, stft = mfcc_features(downmix(mixture.waveform), rate, model.stft, trained.sample_rate)
        ratios = model.log_ratios(features, 2 * int(self.block_ms / 1000 * rate / stft.hop / 2) + 1)
        scores = frames_to_ticks(ratios - self.threshold, stft, rate, count_ticks(mixture.waveform.shape[-1], rate))
        return Outcome(estimate, mixture=mixture.with_activity({VOICE: scores}))
