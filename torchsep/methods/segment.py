"""Automatic vocal/non-vocal segmentation (Ozerov 2007, section IV-B)."""

from dataclasses import dataclass, replace

from torchsep.audio.channels import downmix
from torchsep.audio.spans import count_ticks, frames_to_ticks
from torchsep.fitting import Fitting
from torchsep.methods.layer import Layer, Outcome
from torchsep.methods.mixture import Estimate, Mixture
from torchsep.options import option
from torchsep.spectral.model import segmenter
from torchsep.spectral.segmenter import mfcc_features


@dataclass(frozen=True)
class Segment(Layer):
    """Eq. 14 with psi as `threshold`, or eq. 13 if `block_ms` is 0. Spans that are already known are kept."""

    kind = "segment"
    opens = True
    spatial = False
    trained = True
    song = True
    own_stft = False

    block_ms: float = option(1000.0, low=0, high=60_000)
    threshold: float = 0.0

    @property
    def steps(self) -> int:
        return 0

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        if mixture.vocal is not None:
            return Outcome(estimate)
        assert mixture.segmenter is not None
        model, rate = segmenter(mixture.segmenter), mixture.sample_rate
        features, stft = mfcc_features(downmix(mixture.waveform), rate, model.stft, mixture.segmenter.sample_rate)
        ratios = model.log_ratios(features, 2 * int(self.block_ms / 1000 * rate / stft.hop / 2) + 1)
        scores = frames_to_ticks(ratios - self.threshold, stft, rate, count_ticks(mixture.waveform.shape[-1], rate))
        return Outcome(estimate, mixture=replace(mixture, vocal=scores))
