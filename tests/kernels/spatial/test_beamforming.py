"""The beamformers against their equations and torchaudio's, and by their properties."""

import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import complex_normal
from torchaudio import functional as peer

from torchsep import ConfigError, InputError, functional, nn

KINDS = {"mvdr": nn.MVDR, "gev": nn.GEV, "mwf": nn.MWF}


def scene(seed=0, frames=60):
    """A target's image (channel, frame, freq), the mixture, and the target's mask."""
    rng = np.random.default_rng(seed)
    target, other = (complex_normal(rng, 4, 1, 5) * complex_normal(rng, frames, 5) ** 2 for _ in range(2))
    noise = other + 0.1 * complex_normal(rng, 4, frames, 5)
    powers = [np.sum(np.abs(x) ** 2, 0) for x in (target, noise)]
    return map(torch.from_numpy, (target, target + noise, powers[0] / sum(powers)))


def covariances(spectrum, mask):
    return functional.spatial_covariance(spectrum, mask), functional.spatial_covariance(spectrum, 1 - mask)


def literal(kind, target, noise, reference):
    if kind == "mvdr":
        ratio = np.linalg.inv(noise) @ target
        return ratio[:, reference] / np.trace(ratio)
    if kind == "mwf":
        return np.linalg.inv(target + noise) @ target[:, reference]
    vector = scipy.linalg.eigh(target, noise)[1][:, -1]
    return vector * (vector.conj() @ noise[:, reference]) / (vector.conj() @ noise @ vector)


@pytest.mark.parametrize("reference", [0, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_a_beamformer_equals_its_equation(kind, reference):
    _, spectrum, mask = scene()
    target, noise = covariances(spectrum, mask)
    weights = np.stack([literal(kind, *pair, reference) for pair in zip(target.numpy(), noise.numpy(), strict=True)])
    wanted = np.einsum("fc,ctf->tf", weights.conj(), spectrum)
    np.testing.assert_allclose(
        getattr(functional, kind)(spectrum, target, noise, reference, loading=0), wanted, atol=1e-6
    )


def test_covariances_mvdr_and_gev_equal_torchaudios():
    _, spectrum, mask = scene()
    target, noise = covariances(spectrum, mask)
    torch.testing.assert_close(target * len(mask), peer.psd(spectrum.mT, mask.T, normalize=False))
    steering = peer.rtf_power(target, noise, 1, n_iter=60, diagonal_loading=False)
    for ours, weights in (
        (functional.mvdr, peer.mvdr_weights_souden(target, noise, 1)),
        (functional.gev, peer.mvdr_weights_rtf(steering / steering[:, 1:2], noise, 1)),
    ):
        wanted = peer.apply_beamforming(weights, spectrum.mT).mT
        torch.testing.assert_close(ours(spectrum, target, noise, 1), wanted, atol=1e-4, rtol=1e-4)


def test_the_wiener_filter_of_one_path_is_torchaudios_mvdr_times_a_gain():
    image, spectrum, _ = scene()
    target, noise = (functional.spatial_covariance(x) for x in (image, spectrum - image))
    ratio = torch.linalg.solve(noise, target).diagonal(dim1=-2, dim2=-1).sum(-1)
    wanted = peer.apply_beamforming(peer.mvdr_weights_souden(target, noise, 0), spectrum.mT).mT * ratio / (3 + ratio)
    torch.testing.assert_close(functional.mwf(spectrum, target, noise, noise_weight=3), wanted, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("level", [1e-9, 1, 1e9])
@pytest.mark.parametrize("kind", KINDS)
def test_a_module_recovers_the_target_at_any_level_and_in_a_batch(kind, level):
    images, spectra, masks = map(torch.stack, zip(scene(0, 400), scene(1, 400), strict=True))
    found = KINDS[kind](3)((level * spectra).to(torch.complex64), masks) / level
    assert (found - images[:, 3]).norm() < 0.4 * (spectra - images)[:, 3].norm()
    torch.testing.assert_close(found[1], KINDS[kind](3)(spectra[1], masks[1]).to(found), atol=1e-2, rtol=1e-2)


def test_the_best_reference_is_the_microphone_that_leaves_least_noise():
    target = torch.diag(torch.tensor([1.0, 9, 2, 1])).expand(5, 4, 4) + 0j
    _, spectrum, _ = scene()
    noise = torch.eye(4).expand(5, 4, 4)
    assert torch.equal(functional.mvdr(spectrum, target, noise, "best"), functional.mvdr(spectrum, target, noise, 1))


@pytest.mark.parametrize("kind", KINDS)
def test_a_beamformers_gradients_equal_finite_differences_and_are_finite_in_silence(kind):
    _, spectrum, mask = scene(frames=12)
    assert torch.autograd.gradcheck(KINDS[kind](), (spectrum.requires_grad_(), mask.requires_grad_()), fast_mode=True)
    for sound, share in ((0, 1), (1, 0)):
        given = (
            (sound * spectrum.detach()).to(torch.complex64).requires_grad_(),
            (share * mask.detach()).requires_grad_(),
        )
        (KINDS[kind]()(*given) + 1).abs().sum().backward()
        assert all(value.grad.isfinite().all() for value in given)


def test_mistakes_in_a_beamformers_arguments_are_named():
    _, spectrum, mask = scene()
    target, noise = covariances(spectrum, mask)
    with pytest.raises(ConfigError, match="from 0 to 3"):
        functional.mvdr(spectrum, target, noise, 4)
    with pytest.raises(InputError, match="noise must end in"):
        functional.gev(spectrum, target, noise[:, :2, :2])
    with pytest.raises(InputError, match="frames"):
        functional.spatial_covariance(spectrum, mask[:7])
