"""Silencing sources while they rest. This goes beyond the papers."""

from dataclasses import dataclass

from torchsep.fitting import Fitting
from torchsep.kernels.presence import presence
from torchsep.methods.layer import Layer, Outcome
from torchsep.methods.mixture import Estimate, Mixture
from torchsep.options import option


@dataclass(frozen=True)
class Presence(Layer):
    """Turns a source's variances down wherever, over about `seconds`, it is less dominant than `threshold`.

    With more sources than channels, chance agreements between two that sound are taken for a third that does not. A
    later layer raises a source again as soon as the mixture calls for it.
    """

    kind = "presence"
    spatial = False

    threshold: float = option(0.05, low=1e-3, high=1)
    seconds: float = option(2.0, low=0.01, high=60)

    @property
    def steps(self) -> int:
        return 0

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        gates = presence(estimate.prior, self.seconds * mixture.sample_rate / mixture.stft.hop, self.threshold)
        gated = mixture.posterior(estimate.prior * gates.unsqueeze(-1))
        if estimate.waveforms is None:
            return Outcome(gated)
        # Such an estimate knows more than its variances do, so it takes only the change.
        change = gated.spectra() - mixture.posterior(estimate.prior).spectra()
        images = mixture.stft.synthesise(change, mixture.waveform.shape[-1]).add_(estimate.waveforms)
        return Outcome(mixture.adopt(images, gated.prior))
