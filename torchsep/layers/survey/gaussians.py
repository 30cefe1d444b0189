"""Other uses of Gaussian mixtures (Rapaport 2011, sections 2.3 and 2.4)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.codebooks.factorial import JointStates, joint_sum, shares
from torchsep.kernels.constants import uploaded
from torchsep.kernels.planes import FLOOR, add_up
from torchsep.kernels.survey import dct, risk
from torchsep.layers.base import Learned
from torchsep.layers.codebooks.band import Band, at_models_rate, pick_codebooks
from torchsep.layers.codebooks.decoder import Decoder, Decoding, SingleChannel, check_all_modelled
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.layers.survey.heard import Perceived, at_unit_level, check_stems
from torchsep.models.codebooks.codebook import Codebook
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.survey import MaskedStates
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import MOST_VALUE, count_option, option


def _check_size(sizes: Sequence[int], most: int, kind: str) -> None:
    if (count := math.prod(sizes)) > most:
        raise ConfigError(
            f"{kind} would have {count} joint states, and the limit is {most}; train with a smaller model.states"
        )


@dataclass(frozen=True)
class DctPriorsLayer(SingleChannel):
    """Each DCT coefficient's posterior mean under the sources' priors, at fitted gains (Rapaport 2011, section 2.3)."""

    kind = "dct-priors"

    iterations: int = count_option(3, "Steps of EM on the gains; at 0 the sources are equally loud", low=0)

    @property
    def steps(self) -> int:
        return self.iterations + 1

    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Learned]:
        books = pick_codebooks(mixture.models, ("dct",), 0, self.kind)
        check_all_modelled(mixture, self.kind)
        _check_size([len(book.weights) for book in books], 4096, self.kind)
        stft, waveform, back = books[0].stft, *at_models_rate(mixture, mixture.models[0])
        books, coefficients = [book.for_band(stft.length, waveform) for book in books], dct.analyse(waveform, stft)
        power = len(books) * at_unit_level(coefficients.square().sum(-3)) + sum(book.floor for book in books) + FLOOR
        weights, variances = [book.weights for book in books], [book.spectra for book in books]
        variances, history = [table.expand(*power.shape[:-2], -1, -1) for table in variances], []
        for _ in range(self.steps):
            masks, gains, score = dct.em_step(power, weights, variances)
            variances = [table * gain[..., None, None] for table, gain in zip(variances, gains.unbind(-1), strict=True)]
            history.append(score / math.prod(power.shape[-2:]))
            fitting.tick()
        images = dct.synthesise(masks.unsqueeze(-3) * coefficients.unsqueeze(-4), stft, waveform.shape[-1])
        return back(images), Learned.of(torch.stack(history, -1))


@dataclass(frozen=True)
class GmmRiskLayer(Decoder):
    """Decides whether each source sounds and estimates it, at the least expected cost (Rapaport 2011, section 2.4).

    Each GMM gets one more state, in which its source is absent. The last source is what the others leave.
    """

    kind = "gmm-risk"
    learns_rest = False

    miss: float = option(0.9, "The cost of an error if a source is missed; at 1 it never is dropped", low=0, high=1)
    false_alarm: float = option(2.0, "The cost of an error if it is wrongly called present", low=1, high=1e3)
    residue: float = option(0.05, "The gain that is aimed at while it is absent", low=0, high=1)
    absence: float = option(0.1, "The prior probability of that", low=1e-6, high=0.999)
    temperature: float = option(8.0, "Divides the log-likelihoods", low=1, high=MOST_VALUE)

    @property
    def accepts(self) -> tuple[str, ...]:
        return ("gmm",)

    def decode(self, band: Band, books: list[Codebook], fitting: Fitting) -> Decoding:
        _check_size([len(book.weights) + 1 for book in books], 2**16, self.kind)
        power, costs = band.floored(books), risk.Costs(self.miss, self.false_alarm, self.residue)
        weights = [pad((1 - self.absence) * book.weights, (1, 0), value=self.absence) for book in books]
        spectra = [pad(book.spectra, (0, 0, 1, 0), value=max(book.floor, FLOOR)) for book in books]
        joint, total = JointStates(weights, spectra, self.temperature), joint_sum(spectra)
        numbers = torch.arange(len(total), device=power.device)
        states = [numbers // math.prod(joint.sizes[n + 1 :]) % size for n, size in enumerate(joint.sizes[:-1])]
        tables = [((own > 0).to(power), shares(spectra, joint.inverse, source)) for source, own in enumerate(states)]
        masks, scores = [], []
        for frames, posterior, score in joint.posteriors(power):
            found = [risk.least_risk(power[..., frames, :], posterior, *own, total, costs) for own in tables]
            masks.append(torch.stack([*found, 1 - sum(found, torch.zeros_like(power[..., frames, :]))], -3))
            scores.append(score)
        models = tuple(band.for_each_item(book.gmm) for book in books)
        return Decoding(torch.cat(masks, -2), add_up(scores).unsqueeze(-1), models)


@dataclass(frozen=True)
class GmmDiscriminantLayer(SingleChannel):
    """Weighs the learned masks of the mixture's own states by their posteriors (Rapaport 2011, eq. 2.13)."""

    kind = "gmm-discriminant"
    needs = Needs(estimate=False, trained=("gmm-discriminant",), stft=False)

    def separate(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> tuple[Tensor, Learned]:
        part = (model := mixture.trained[self.kind]).part(MaskedStates)
        check_stems(model, len(part.masks))
        heard = Perceived.of(mixture, model, part.stft)
        weights, spectra, tables = (uploaded(table, heard.power) for table in (part.weights, part.spectra, part.masks))
        blocks = JointStates([weights], [spectra], part.temperature).posteriors(heard.power + max(part.floor, FLOOR))
        return heard.images(torch.cat([posterior.unsqueeze(-3) @ tables for _, posterior, _ in blocks], -2)), Learned()
