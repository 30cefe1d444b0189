"""The field's standard methods for a microphone or more to each source: AuxIVA, ILRMA and FastMNMF."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchsep.kernels.planes import FLOOR, power
from torchsep.kernels.spatial import demixing
from torchsep.kernels.spatial.demixing import Demixing
from torchsep.kernels.spectral.nmf import normalise
from torchsep.layers.base import Layer, Learned, Outcome, check_members
from torchsep.layers.mixture import Mixture
from torchsep.layers.multichannel.decoupled import Decoupled
from torchsep.layers.needs import Needs
from torchsep.models import demixing as fits
from torchsep.models.demixing import Factorised, GainUpdate
from torchsep.models.mnmf import MNMF, emphasised, first_factors
from torchsep.models.spatial.clustering import whitener
from torchsep.models.spatial.demixed import Demixed
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import count_option, option

# The demixer is first updated GUIDED_STEPS times under an earlier estimate's powers. Each of those powers is raised by
# LEAST_SHARE of their sum, but not while its source has less than RESTING of a frame. It would take another's sound.
GUIDED_STEPS, LEAST_SHARE, RESTING = 4, 1e-3, 1e-4
BLIND_STEPS, REFITTING_STEPS = 20, 3


@dataclass(frozen=True)
class Demixer(Layer):
    """Learns a square matrix in each bin. It opens a stack blindly, or starts from the current estimate."""

    needs = Needs(estimate=False, positions="found", excerpts=True)
    # Whether each source needs a row of its own.
    determined: ClassVar[bool] = True

    @property
    def reads_estimate(self) -> bool:
        return True

    def gains(self, mixture: Mixture) -> Tensor:
        channels = mixture.waveform.shape[-2]
        if not self.determined:
            return fits.leaky_rows(mixture.sources, mixture.spectrum)
        if mixture.sources > channels:
            raise ConfigError(
                f"{self.kind} needs a microphone for each source, and there are {channels} for {mixture.sources}; "
                "use method=auto, or ask for fewer sources"
            )
        return fits.one_row_each(mixture.sources, mixture.spectrum)

    def first_rows(self, mixture: Mixture) -> Demixing:
        """With spare channels, the sources start in the strongest components."""
        spectrum, demixer = mixture.spectrum, mixture.held.get((self, mixture.stft))
        if demixer is None:
            spare = mixture.sources < spectrum.shape[-3]
            demixer = whitener(spectrum).flip(-3) if spare else fits.identity(spectrum)
        return demixing.demix(spectrum, demixer)

    def guide(self, mixture: Mixture, estimate: Estimate) -> Tensor | None:
        """What is known of the sources' powers (..., source, frame, freq), if anything is."""
        if estimate.uninformed and mixture.positions is None:
            return None
        powers = (mixture.posterior(estimate.prior) if estimate.uninformed else estimate).power
        levels = powers.sum(-1, keepdim=True)
        sounding = (levels / (RESTING * levels.sum(-3, keepdim=True) + FLOOR)).clamp_max_(1).square_()
        return torch.addcmul(powers + FLOOR, LEAST_SHARE * sounding, powers.sum(-3, keepdim=True))

    def positions(self, mixture: Mixture, state: Demixing) -> Learned:
        return Learned(positions={(self, mixture.stft): state.demixer})


@dataclass(frozen=True)
class AuxivaLayer(Demixer):
    """Independent vector analysis by auxiliary functions (Ono 2011). It needs a microphone for each source.

    With more microphones, the extra dimensions are modelled as stationary noise (Scheibler and Ono 2019), which the
    sources share by their power.
    """

    kind = "auxiva"

    iterations: int = count_option(40, "Updates of every row")
    contrast: Literal["laplace", "gauss"] = option("gauss", "The density of a source's frame: gauss or laplace")

    @property
    def steps(self) -> int:
        return self.iterations

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        spectrum, gains, state = mixture.spectrum, self.gains(mixture), self.first_rows(mixture)
        if (guide := self.guide(mixture, estimate)) is not None:
            for _ in range(GUIDED_STEPS):
                state = demixing.iterative_projection(spectrum, state, gains, fits.with_background(guide, gains))
        state, history = fits.fit_iva(spectrum, state, mixture.sources, self.contrast, self.iterations, fitting)
        prior = state.power[..., : mixture.sources, :, :]
        spatial, traces = _without_background(state, gains, prior)
        placed = mixture.placed(spatial)
        return Outcome(
            placed.posterior(prior * traces), Learned.of(history, spatial) | self.positions(mixture, state), placed
        )


@dataclass(frozen=True)
class Factorising(Demixer):
    """Learns an NMF of each source together with the demixer.

    The NMF starts from the current estimate, or from AuxIVA's. Each layer in `models`, such as `gsmm`, is then fitted
    to the sources in its place, and the demixer is fitted again under its variances.
    """

    rank: int = option(16, "Components for each source", low=1, high=1024)
    iterations: int = count_option(40, "Updates of the factors and of every row")
    start: Literal["power", "magnitude"] = option("magnitude", "What the KL start factorises: power or magnitude")
    start_iterations: int = count_option(15, "Steps of that start")
    emphasis: float = option(0.2, "Each point weighs its local energy to this power", low=0, high=1)
    models: tuple[Decoupled, ...] | None = option(None, "Source models that take over from the NMF, in turn")

    def __post_init__(self) -> None:
        check_members(self.models or (), Decoupled, "is not a model of one source")
        super().__post_init__()

    @property
    def update(self) -> GainUpdate:
        return "fixed"

    @property
    def steps(self) -> int:
        return self.start_iterations + self.iterations + sum(model.steps for model in self.inner())

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        spectrum, sources, weights = mixture.spectrum, mixture.sources, emphasised(mixture.spectrum, self.emphasis)
        start = self._start(mixture, estimate, weights, fitting)
        steady = mixture.has("noise") or start.gains.shape[-3] > sources
        fitted, history = fits.fit_factorised(spectrum, start, self.update, self.iterations, fitting, weights, steady)
        state, gains = fitted.state, fitted.gains
        activations, bases = (factor[..., :sources, :, :] for factor in (fitted.activations, fitted.bases))
        spatial, traces = _without_background(state, gains, activations @ bases)
        model = MNMF(spatial, *normalise(activations, bases * traces), history=history)
        prior, learned = model.variances(), Learned.of(history, model)
        for index, layer in enumerate(self.models or ()):
            placed = mixture.placed(spatial)
            prior, of_layer = layer.learn(placed, placed.posterior(prior), fitting, slice(None))
            prior, learned = (
                prior.clamp_min(FLOOR) / traces,
                learned | of_layer.over_sources().under(f"{index}.{layer.kind}"),
            )
            for _ in range(REFITTING_STEPS):
                state, gains = fits.project_under(
                    spectrum, state, gains, fits.with_background(prior, gains), self.update, weights
                )
            spatial, traces = _without_background(state, gains, prior)
            prior = prior * traces
        placed = mixture.placed(spatial)
        return Outcome(placed.posterior(prior), learned | self.positions(mixture, state), placed)

    def _start(self, mixture: Mixture, estimate: Estimate, weights: Tensor | None, fitting: Fitting) -> Factorised:
        spectrum, gains, state = mixture.spectrum, self.gains(mixture), self.first_rows(mixture)
        if (guide := self.guide(mixture, estimate)) is None:
            state, guide = _blind_start(mixture, state, fitting)
        guide = fits.with_background(guide, gains)
        for step in range(GUIDED_STEPS):
            # The gains would follow rows that have not found their sources yet.
            update = self.update if 2 * step >= GUIDED_STEPS else "fixed"
            state, gains = fits.project_under(spectrum, state, gains, guide, update, weights)
        steady = mixture.has("noise") or gains.shape[-3] > mixture.sources
        factors = first_factors(guide, self.rank, self.start_iterations, fitting, self.start == "magnitude", steady)
        return Factorised(state, gains, factors.activations, factors.bases)


@dataclass(frozen=True)
class IlrmaLayer(Factorising):
    """Independent low-rank matrix analysis (Kitamura et al. 2016). It needs a microphone for each source."""

    kind = "ilrma"

    rank: int = option(2, low=1, high=1024)


@dataclass(frozen=True)
class FastmnmfLayer(Factorising):
    """Multichannel NMF with full-rank covariances that one matrix diagonalises (Sekiguchi et al. 2020).

    It allows for reverberation as `full-rank` does, and stays fast and well conditioned on many channels.
    """

    kind = "fastmnmf"
    determined = False

    shared_gains: bool = option(True, "One set of gains for all bins, as in FastMNMF2; else one in each bin")

    @property
    def update(self) -> GainUpdate:
        return "shared" if self.shared_gains else "per_bin"


def _blind_start(mixture: Mixture, state: Demixing, fitting: Fitting) -> tuple[Demixing, Tensor]:
    """AuxIVA's rows, and their powers at the microphones. Sources that share a row get random shares of its frames."""
    sources, rows = mixture.sources, min(mixture.sources, mixture.waveform.shape[-2])
    state, _ = fits.fit_iva(mixture.spectrum, state, rows, "gauss", BLIND_STEPS, Fitting())
    images = state.power * power(demixing.inverse(state.demixer)).sum(-3).unsqueeze(-2)
    guide = images.index_select(-3, torch.arange(sources, device=images.device) % rows)
    if sources > rows:
        guide = guide * fitting.uniform(sources, guide.shape[-2], 1, like=guide)
    return state, guide + FLOOR


def _without_background(state: Demixing, gains: Tensor, prior: Tensor) -> tuple[Demixed, Tensor]:
    """As `Demixed.of`. In a room, a background is mostly reverberation, so it goes to the sources as they sound."""
    sources = prior.shape[-3]
    if gains.shape[-3] > sources:
        levels = state.power.mean(-2).unsqueeze(-3) / (sources * prior.mean(-2, keepdim=True) + FLOOR)
        gains = gains[..., :sources, :, :] + gains[..., sources:, :, :] * levels
    return Demixed.of(state.demixer, gains)
