"""Seeded data that several test files share."""

import functools

import numpy as np
import torch

from torchsep.experiments.piece import play

RATE = 8000
# The method `panned` with its work cut down, for tests of plumbing.
QUICK = ["mnmf.iterations=2", "mnmf.start_iterations=2", "lgm.iterations=2"]


def complex_normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def random_mixing(rng, channels, sources, bins=None):
    """Unit columns: real (channel, source, 1), or complex (channel, source, freq)."""
    mixing = complex_normal(rng, channels, sources, bins) if bins else rng.standard_normal((channels, sources, 1))
    return mixing / np.linalg.norm(mixing, axis=0)


def mix(mixing, sources):
    return (mixing[:, :, None, :] * sources).sum(1)


def pan(*degrees):
    angles = np.radians(degrees)
    return np.stack([np.cos(angles), np.sin(angles)])


@functools.cache
def _parts(rate, seed):
    parts = play(rate, seed)
    return np.stack([parts[name] for name in ("piano", "drums", "flute", "bass")])


def band(gains, seconds=2.0, rate=RATE, seed=0):
    """Images (source, channel, sample) of synthesised instruments."""
    return 0.1 * gains.T[:, :, None] * _parts(rate, seed)[: gains.shape[1], None, : int(seconds * rate)]


def sdr(images, estimates):
    error = images - np.asarray(estimates.cpu() if torch.is_tensor(estimates) else estimates)
    return 10 * np.log10((images**2).sum((-2, -1)) / (error**2).sum((-2, -1)))


def assert_rises(history, slack=1e-9):
    """A log-likelihood history (..., iteration) never falls, and does get somewhere."""
    assert history.diff().min() >= -slack * history.abs().max()
    assert (history[..., -1] > history[..., 0]).all()
