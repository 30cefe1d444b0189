import numpy as np
import pytest
import torch
from helpers import RATE, band, complex_normal, pan, plan_of, random_mixing, sdr

import torchsep
from torchsep.kernels.spatial.cyclic import sweep


@pytest.mark.parametrize(("channels", "bins"), [(2, None), (3, None), (2, 4), (4, 4)])
def test_each_source_sees_its_likelihood_under_the_newest_variances_of_the_others(channels, bins):
    rng, sources, seen = np.random.default_rng(0), 6, []
    mixing, spectrum = random_mixing(rng, channels, sources, bins), complex_normal(rng, channels, 3, 4)
    old, new = rng.exponential(size=(2, sources, 3, 4))

    def update(source, observed):
        seen.append(observed)
        return torch.from_numpy(new[source])

    assert np.array_equal(sweep(*map(torch.from_numpy, (spectrum, mixing, old)), update), new)
    for source, frame, freq in np.ndindex(old.shape):
        a, x = mixing[..., freq if bins else 0], spectrum[:, frame, freq]
        variances = np.concatenate([new[:source], [0 * old[0]], old[source + 1 :]])[:, frame, freq]
        row = a[:, source].conj() @ np.linalg.inv(a * variances @ a.conj().T)
        precision = (row @ a[:, source]).real
        wanted = abs(row @ x / precision) ** 2, 1 / precision
        np.testing.assert_allclose([plane[frame, freq] for plane in seen[source]], wanted, rtol=1e-6)


@pytest.mark.parametrize("sources", [1, 2, 4])
def test_a_batch_equals_its_items_at_any_level_with_any_number_of_sources(sources):
    gains = pan(15, 35, 55, 75)[:, :sources]
    items = np.stack([band(gains, 1, seed=seed).sum(0) for seed in (0, 1)])
    given = {"mixing": gains, "overrides": ["cyclic-gsmm.iterations=5", "dtype=float64"]}
    both = torchsep.separate(items * [[[1]], [[1e-4]]], RATE, "lgm-cyclic-gsmm", **given)
    assert (
        sdr(1e4 * both.images[1].numpy(), torchsep.separate(items[1], RATE, "lgm-cyclic-gsmm", **given).images).min()
        > 60
    )
    assert both.models["1.cyclic-gsmm"].spectra.shape[:3] == (2, sources, 8)


@pytest.mark.parametrize(("sources", "method"), [(4, "panned"), (5, "panned-many")])
def test_auto_starts_many_panned_sources_by_cyclic_em(sources, method):
    gains = pan(*np.linspace(5, 85, sources))
    mixture = gains @ np.random.default_rng(0).standard_normal((sources, RATE))
    assert plan_of(mixture, RATE, mixing=gains).method.name == method
