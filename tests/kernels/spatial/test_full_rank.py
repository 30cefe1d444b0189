import numpy as np
import pytest
import torch
from helpers import complex_normal
from scipy import linalg

from torchsep.kernels.spatial import full_rank, packed
from torchsep.models.spatial.full_rank import FullRank

CHANNELS = pytest.mark.parametrize("channels", [2, 3, 5])


def case(channels, frames=7, seed=0):
    """A spectrum (channel, frame, freq), covariances (source, freq, M, M) and variances."""
    rng = np.random.default_rng(seed)
    factors = complex_normal(rng, 3, 4, channels, channels + 1)
    factors /= np.linalg.norm(factors, axis=(2, 3), keepdims=True)
    prior = 10 ** rng.uniform(-1.5, 1.5, (3, frames, 4))
    spectrum = np.einsum("ntf,nfik,ntfk->itf", np.sqrt(prior), factors, complex_normal(rng, 3, frames, 4, channels + 1))
    return spectrum, factors @ factors.conj().swapaxes(2, 3), prior


def shapes_of(matrices):
    return packed.pack(torch.tensor(matrices)).mT


def everything(spectrum, shapes, prior):
    wiener = FullRank(shapes).likelihood(spectrum)
    updated = full_rank.update_shapes(shapes, *wiener.statistics(prior, None))
    moments = full_rank.posterior_mean(spectrum, shapes, prior), full_rank.posterior_variance(shapes, prior)
    return *moments, *wiener.gradient(prior, score=True), updated[0] * updated[1]


@CHANNELS
def test_full_rank_kernels_equal_the_equations(channels):
    spectrum, r, v = case(channels)
    c = np.einsum("ntf,nfij->tfij", v, r)
    inverse = np.linalg.inv(c)
    gains = np.einsum("ntf,nfij,tfjk->ntfik", v, r, inverse)
    u = np.einsum("tfij,jtf->tfi", inverse, spectrum)
    a, b = np.einsum("ntf,tfij->nfij", v, inverse), r @ np.einsum("ntf,tfi,tfj->nfij", v, u, u.conj()) @ r
    sqrtm = np.vectorize(linalg.sqrtm, [complex], signature="(n,n)->(n,n)")
    root = sqrtm(a)
    updated = np.linalg.inv(root) @ sqrtm(root @ b @ root) @ np.linalg.inv(root)
    wanted = (
        np.einsum("ntfij,jtf->nitf", gains, spectrum),
        np.einsum("ntfij,nfji,ntf->ntf", np.eye(channels) - gains, r, v).real,
        np.einsum("tfi,nfij,tfj->ntf", u.conj(), r, u).real,
        np.einsum("nfij,tfji->ntf", r, inverse).real,
        -np.log(np.linalg.det(np.pi * c).real) - np.einsum("itf,tfi->tf", spectrum.conj(), u).real,
    )
    *ours, shapes = everything(torch.tensor(spectrum), shapes_of(r), torch.tensor(v))
    for mine, theirs in zip(ours, wanted, strict=True):
        np.testing.assert_allclose(mine, theirs, rtol=1e-7)
    np.testing.assert_allclose(shapes, shapes_of(updated), atol=1e-7 if channels == 2 else 3 * full_rank.LOADING)


@CHANNELS
def test_recovers_known_covariances_as_the_likelihood_rises(channels):
    spectrum, truth, prior = case(channels, frames=3000)
    spectrum, prior = torch.tensor(spectrum), torch.tensor(prior)
    shapes, history = shapes_of(np.broadcast_to(np.eye(channels) / channels + 0j, truth.shape)), []
    for _ in range(40):
        wiener = FullRank(shapes).likelihood(spectrum)
        history.append(wiener.gradient(prior, score=True).log_likelihood.mean())
        shapes, scale = full_rank.update_shapes(shapes, *wiener.statistics(prior, None))
        prior = prior * scale
    assert np.diff(history).min() > (-1e-12 if channels == 2 else -1e-5)
    np.testing.assert_allclose(shapes, shapes_of(truth), atol=0.05)


@CHANNELS
def test_level_does_not_matter_and_a_batch_equals_its_items(channels):
    items = [(torch.tensor(x), shapes_of(r), torch.tensor(v)) for x, r, v in (case(channels, seed=s) for s in range(2))]
    together = everything(*(torch.stack(field) for field in zip(*items, strict=True)))
    for index, item in enumerate(items):
        torch.testing.assert_close([field[index] for field in together], everything(*item))
    quiet = everything(1e-5 * items[0][0], items[0][1], 1e-10 * items[0][2])
    torch.testing.assert_close((1e5 * quiet[0], quiet[-1]), (together[0][0], together[-1][0]))


@CHANNELS
def test_a_neighbourhood_scores_as_the_mean_of_its_points(channels):
    spectrum, r, v = case(channels, frames=3)
    model, spectrum, prior = FullRank(shapes_of(r)), torch.tensor(spectrum), torch.tensor(v[:, :1]).expand(-1, 3, -1)
    local = model.likelihood(spectrum, neighbourhood=(3, 1)).gradient(prior, score=True)
    for ours, points in zip(local, model.likelihood(spectrum).gradient(prior, score=True), strict=True):
        torch.testing.assert_close(ours[..., 1, :], points.mean(-2))


@CHANNELS
def test_packed_matrices_keep_their_algebra(channels):
    matrices = case(channels)[1][0]
    ours = packed.pack(torch.tensor(matrices))
    inverse, log_det = packed.invert(ours)
    np.testing.assert_allclose(packed.unpack(inverse), np.linalg.inv(matrices), atol=1e-9)
    np.testing.assert_allclose(log_det[:, 0], np.linalg.slogdet(matrices)[1])
    np.testing.assert_allclose(
        abs((packed.principal(ours).numpy().conj() * np.linalg.eigh(matrices)[1][..., -1]).sum(-1)), 1
    )
