"""Taking the late reverberation out before a stack separates, and giving it back after."""

from dataclasses import dataclass

from torchsep.layers.base import Layer, Learned, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.layers.stems import Stem
from torchsep.models.reverberation import WINDOW_MS, late_waveform
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import count_option, option


@dataclass(frozen=True)
class WpeLayer(Layer):
    """Dereverberation by weighted prediction error (Nakatani et al. 2010).

    Later layers separate what is left. At the end of the stack each source gets its own reverberation back, unless
    that is to be a `stem`.
    """

    kind = "wpe"
    needs = Needs(estimate=False, prepares=True, stft=False)

    taps: int | None = option(
        None, "Frames in the filter; null suits them to the channels and the length", low=1, high=64
    )
    delay: int = option(2, "Frames before a sound counts as late", low=1, high=64)
    iterations: int = count_option(1, "Fits of the filter, each under the variances that the last one left")
    stem: bool = option(False, "The late reverberation gets a stem of its own, named reverb")
    window_ms: float = option(WINDOW_MS, "The length of its frames, which overlap by three quarters", low=8, high=256)
    size: float = option(1.0, "Without taps, it has up to this many times 32 coefficients in a bin", low=0.1, high=8)

    @property
    def steps(self) -> int:
        return self.iterations

    @property
    def adds(self) -> Stem:
        return Stem("reverb", "reverberation", kept=self.stem)

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        late, history = late_waveform(
            mixture.waveform,
            mixture.sample_rate,
            self.taps,
            self.delay,
            self.iterations,
            fitting,
            self.window_ms,
            self.size,
        )
        dry = mixture.with_stem(self.adds, late)
        return Outcome(
            dry.equal_shares() if estimate.uninformed else dry.posterior(estimate.prior), Learned.of(history), dry
        )
