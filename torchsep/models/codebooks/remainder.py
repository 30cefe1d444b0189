"""Learning a source that has no model from what the other sources' codebooks leave unexplained."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.kernels.codebooks import dictionary, lpc
from torchsep.kernels.spectral.nmf import MIN_FACTOR
from torchsep.models.codebooks.codebook import Codebook, on_scale
from torchsep.models.dictionary import by_source, concatenate_bases, learn_bases, sparsity_for
from torchsep.models.gmm import GMM, GSMM
from torchsep.runtime.fitting import Fitting

# Few bases and few steps: given more, the free source learns the known ones too.
RANK, ITERATIONS, WARM_UP = 8, 20, 5
# Free bases fit better than any codebook, and a broad codebook covers anything, so one side tends to take everything.
# So the free source's activations have a price, which stays within PRICES. It is steered to make that source as loud as
# the known ones are on average.
PRICES, STEERING = (0.8, 1.6), 0.05
STATES, STATE_ITERATIONS = 16, 10


def split_off_remainder(power: Tensor, books: Sequence[Codebook], fitting: Fitting) -> Tensor:
    """Rough magnitudes (..., source, frame, freq) in power (..., frame, freq): the known sources, then the rest."""
    target, known = power.sqrt(), [book.bases("magnitude") for book in books]
    ranks = [*(part.shape[-3] for part in known), RANK]
    start = target.mean(-2, keepdim=True) * (0.5 + fitting.uniform(RANK, power.shape[-1], like=power))
    bases = concatenate_bases([*known, start.clamp_min(MIN_FACTOR).unsqueeze(-2)], power.shape[:-2])
    activations, price = dictionary.flat_start(target, bases), torch.ones_like(target[..., :1, :1])
    for iteration in range(WARM_UP + ITERATIONS):
        surcharge = pad((price - 1) * bases[..., None, -RANK:, :, :].sum((-2, -1)), (sum(ranks) - RANK, 0))
        activations = dictionary.activation_step(
            target, activations, bases, "kl", sparsity=sparsity_for(power) + surcharge
        )
        if iteration >= WARM_UP:
            numerator, denominator = (
                part[..., -RANK:, :, :] for part in dictionary.basis_slopes(target, activations, bases, "kl")
            )
            bases[..., -RANK:, :, :] = dictionary.basis_step(
                bases[..., -RANK:, :, :], numerator, denominator, unit=True
            )
        parts = by_source(activations, bases, ranks)
        parts[..., -1, :, :] *= price
        energies = parts.square().sum((-2, -1), keepdim=True)
        price = (price * (energies[..., -1, :, :] / energies[..., :-1, :, :].mean(-3)) ** STEERING).clamp(*PRICES)
    return parts


def learn_remainder(power: Tensor, like: Codebook, fitting: Fitting) -> Codebook:
    """A codebook like the given one for estimated power (..., frame, freq). Each item of a batch gets its own."""
    if like.kind == "nmf":
        spectra = learn_bases(on_scale(power, like.scale), STATES, ITERATIONS, like.sparsity, fitting)
        return dataclasses.replace(like, weights=power.new_full((STATES,), 1 / STATES), spectra=spectra)
    estimate = power + like.floor
    kind = GMM if like.kind == "gmm" else GSMM
    model = kind.fit(estimate, STATES, iterations=STATE_ITERATIONS, fitting=_quiet(fitting))
    weights = model.weights.clamp_min(MIN_FACTOR)
    # Nothing is known of the order in which its states follow each other.
    book = dataclasses.replace(
        like, weights=weights, spectra=model.spectra, transitions=weights.unsqueeze(-2).expand(*weights.shape, -1)
    )
    if like.lsf is None:
        return book
    whole = pad(model.spectra, (0, like.stft.bins - power.shape[-1]), value=like.floor + MIN_FACTOR)
    lsf = lpc.to_lsf(lpc.levinson(lpc.autocorrelation(whole, like.lsf.shape[-1]))[0]).to(power)
    return dataclasses.replace(book, lsf=lsf, spectra=lpc.lsf_spectrum(lsf, like.stft.bins)[..., : power.shape[-1]])


def _quiet(fitting: Fitting) -> Fitting:
    return dataclasses.replace(fitting, tick=lambda: None)
