"""Exact EM over the joint states of GMM sources in a stereo mixture (Arberet 2012, section 3.1).

In the notation of `StereoFilter`, a joint state with variances v gives a point the cost

    log(pi^2 det C) + sum_n |y_n|^2 v_n / det C

which is linear in the features |y_n|^2. So the likelihoods of all frames under all states are one matrix product, and
the features' sums under the posterior, from which the M-step follows, are another.

    weights (..., source, state)    spectra (..., source, state, freq)
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.kernels.blocks import block_bytes, frame_blocks
from torchsep.kernels.codebooks.factorial import Statistics, joint_log_prior
from torchsep.kernels.parallel import undivided
from torchsep.kernels.planes import FLOOR, dot, transform
from torchsep.kernels.spatial.wiener import StereoFilter
from torchsep.kernels.spectral import markov

# The last sources' joint states are scored together, up to this many. The others' are fixed meanwhile.
INNER_STATES = 512
# The posteriors of this many frames times joint states are held at once on a CPU.
POSTERIOR_VALUES = 48 << 20


class Group(NamedTuple):
    """Some joint states, in a block of frames."""

    frames: slice
    posterior: Tensor  # (..., frame, joint)
    states: Tensor  # (source, joint)
    variances: Tensor  # (..., source, joint, freq)


class GlobalStates:
    """The sources' models together with one mixture."""

    def __init__(self, wiener: StereoFilter, weights: Tensor, spectra: Tensor) -> None:
        self.wiener, self.weights, self.spectra = wiener, weights, spectra
        self.sources, self.states = spectra.shape[-3:-1]

    def posteriors(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """For each block of frames: eq. 11 as (..., frame, joint state), and the log-likelihood (...)."""
        features, prior = self.wiener.cancelled_power, joint_log_prior(self.weights.unbind(-2))
        on_host = features.device.type == "cpu"
        size = max(1, (POSTERIOR_VALUES if on_host else block_bytes(features) // 2) // prior.numel())
        for start in range(0, features.shape[-2], size):
            frames = slice(start, start + size)
            posterior, scores = markov.normalised(self._log_likelihoods(features[..., frames, :]).add_(prior))
            yield frames, posterior, scores.sum(-1)

    @undivided
    def statistics(self) -> tuple[Statistics, Tensor]:
        """Each source's expected counts and energies by state, and the log-likelihood (...)."""
        counts, slopes, total = torch.zeros_like(self.weights), torch.zeros_like(self.spectra), []
        for frames, posterior, score in self.posteriors():
            total.append(score)
            for group in self._groups(frames, posterior):
                mass, variances = group.posterior.sum(-2), group.variances
                heard = group.posterior.mT.unsqueeze(-3) @ self.wiener.cancelled_power[..., frames, :]
                precision = transform(self.wiener.separation, variances)
                inverse = (2 / dot(variances, precision)).unsqueeze(-3)
                heard *= inverse
                # The slope of the log-likelihood in v_n: (x^H C^-1 x - 1) a_n^H C^-1 a_n - |y_n|^2 / det C.
                slope = precision.mul_(inverse * (dot(variances, heard) - mass.unsqueeze(-1)).unsqueeze(-3)).sub_(heard)
                members = (group.states.unsqueeze(-2) == torch.arange(self.states, device=mass.device)[:, None]).to(
                    mass
                )
                counts += (members @ mass[..., None, :, None]).squeeze(-1)
                slopes += members @ slope
        energies = self.spectra * (counts.unsqueeze(-1) + self.spectra * slopes)
        return Statistics(counts, energies.clamp_min(0)), torch.stack(total).sum(0)

    @undivided
    def likeliest(self) -> Tensor:
        """The variances (..., source, frame, freq) of each frame's likeliest joint state: the hard estimator's."""
        joint = torch.cat([posterior.argmax(-1) for _, posterior, _ in self.posteriors()], -1)
        return self.spectra.take_along_dim(self._members(joint).unsqueeze(-1), -2)

    @undivided
    def soft(self) -> tuple[Tensor, Tensor]:
        """The mean of the Wiener estimates over joint states (section 5.1.1), and the mean of their variances v."""
        parts = self.wiener.cancelled
        cancelled = parts[..., 0, :, :, :] if parts.is_complex() else torch.complex(*parts.unbind(-4))
        minors = self.wiener.minors[..., 0, :, :, :].unsqueeze(-2)
        mean, prior = torch.zeros_like(cancelled), torch.zeros_like(self.wiener.cancelled_power)
        for frames, posterior, _ in self.posteriors():
            for group in self._groups(frames, posterior):
                variances, posterior_row = group.variances, group.posterior.unsqueeze(-3)
                shares = variances * (2 / dot(variances, transform(self.wiener.separation, variances))).unsqueeze(-3)
                prior[..., frames, :] += posterior_row @ variances
                for source, source_variances in enumerate(variances.unbind(-3)):
                    pooled = posterior_row @ (shares * source_variances.unsqueeze(-3))
                    mean[..., source, frames, :] += (
                        minors[..., source, :, :, :] * pooled * cancelled[..., frames, :]
                    ).sum(-3)
        return mean, prior.clamp_min(FLOOR)

    def _members(self, joint: Tensor) -> Tensor:
        """Each source's state (..., source, n) in joint states (..., n)."""
        places = self.states ** torch.arange(self.sources - 1, -1, -1, device=joint.device)
        return joint.unsqueeze(-2) // places.unsqueeze(-1) % self.states

    def _groups(self, frames: slice, posterior: Tensor) -> Iterator[Group]:
        """The joint states in blocks. A CPU leaves out those to which rounding leaves no weight, which is most."""
        joint = torch.arange(posterior.shape[-1], device=posterior.device)
        if posterior.device.type == "cpu":
            joint = joint[posterior.flatten(0, -2).amax(0) > torch.finfo(posterior.dtype).eps / 100]
        for block in frame_blocks(len(joint), 2 * self.spectra[..., 0, :].numel(), posterior):
            states = self._members(joint[block])
            tables = zip(self.spectra.unbind(-3), states.unbind(), strict=True)
            variances = torch.stack([table.index_select(-2, state) for table, state in tables], -3)
            yield Group(frames, posterior.index_select(-1, joint[block]), states, variances)

    def _log_likelihoods(self, features: Tensor) -> Tensor:
        """(..., frame, joint state), from features (..., source, frame, freq)."""
        inner = min(self.sources, max(1, int(math.log(INNER_STATES + 0.5) / math.log(max(2, self.states)))))
        outer, separation = self.sources - inner, self.wiener.separation.unsqueeze(-2)
        digits = self._members(torch.arange(self.states**inner, device=features.device))[outer:].unbind()
        tables = self.spectra.unbind(-3)
        varying = torch.stack(
            [table.index_select(-2, state) for table, state in zip(tables[outer:], digits, strict=True)], -3
        )
        inner_det = dot(varying, transform(self.wiener.separation[..., outer:, outer:, :], varying)) / 2
        # The fixed sources' features merge into one, so the product has at most one plane more than the inner sources.
        planes = (
            torch.cat([features[..., outer:, :, :], features[..., : min(outer, 1), :, :]], -3)
            .transpose(-3, -2)
            .contiguous()
        )
        table = planes.new_empty(*inner_det.shape[:-1], *planes.shape[-2:])
        result = planes.new_empty(*planes.shape[:-2], self.states**outer, self.states**inner)
        det = torch.empty_like(inner_det)
        for index, states in enumerate(itertools.product(range(self.states), repeat=outer)):
            det.copy_(inner_det)
            if outer:
                fixed = torch.stack(
                    [table[..., state, None, :] for table, state in zip(tables, states, strict=False)], -3
                )
                pulls = (separation[..., :outer, :, :] * fixed.unsqueeze(-4)).sum(-3)
                det += dot(fixed, pulls[..., :outer, :, :]) / 2
                for state_variances, pull in zip(varying.unbind(-3), pulls.unbind(-3)[outer:], strict=True):
                    det.addcmul_(state_variances, pull)
                planes[..., -1, :] = dot(features[..., :outer, :, :], fixed)
            inverse = det.reciprocal_()
            torch.mul(varying.transpose(-3, -2), inverse.unsqueeze(-2), out=table[..., :inner, :])
            if outer:
                table[..., -1, :] = inverse
            volume = inverse.log_().sum(-1).unsqueeze(-2) - 2 * math.log(math.pi) * det.shape[-1]
            torch.sub(volume, planes.flatten(-2) @ table.flatten(-2).mT, out=result[..., index, :])
        return result.flatten(-2)
