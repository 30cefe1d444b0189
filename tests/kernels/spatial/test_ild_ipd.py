import numpy as np
import pytest
import torch
from helpers import assert_rises, complex_normal
from scipy.optimize import linear_sum_assignment

from torchsep.kernels.spatial import ild_ipd, packed
from torchsep.models.spatial.clustering import fit_clusters, random_clusters
from torchsep.runtime.fitting import Fitting

R, RHO, MU = np.array([2 * np.exp(1j), 0.7 * np.exp(-2j), np.exp(2.8j)]), np.array([0.95, 0.8, 0.9]), [0.5, 0.3, 0.2]


def density(ratio, r, rho):
    """Eq. 5, with cos y for the misprinted cos x: (source, frame)."""
    relative = ratio / r[:, None]
    distance = np.cosh(np.log(abs(relative))) - rho[:, None] * np.cos(np.angle(relative))
    return (1 - rho[:, None] ** 2) / (4 * np.pi * distance**2)


def literal_step(ratio, r, rho, mu, newton):
    """Sections 3.1 to 3.3.2. Also returns which sources took the quasi-Newton step."""
    joint = mu[:, None] * density(ratio, r, rho)
    pi, relative = joint / joint.sum(0), ratio / r[:, None]
    chi = pi / (abs(relative) ** 2 + 1 - 2 * rho[:, None] * relative.real)
    a, b, c = (chi * abs(relative) ** 2).sum(1), chi.sum(1), (chi * relative).sum(1)
    basic = r * np.sqrt(a / b) * c / abs(c), abs(c) / np.sqrt(a * b)
    curvature = (chi**2 * ((abs(relative) ** 2 + 1) ** 2 - 4 * relative.real**2) / pi).sum(1)
    fast = (
        r * np.exp(1.5 * (a - b) / (a + b) + 1j * np.angle(3 * c - c.real)),
        rho - (rho * (a + b) - 2 * c.real) / curvature,
    )
    with np.errstate(invalid="ignore"):
        better = (pi * np.log(density(ratio, *fast) / density(ratio, *basic))).sum(1) > 0
    taken = newton & (fast[1] > 0) & (fast[1] < 1) & better
    return (
        *(np.where(taken, *pair) for pair in zip(fast, basic, strict=True)),
        pi.mean(1),
        np.log(joint.sum(0)).mean(),
        taken,
    )


def clusters_of(r, rho, mu):
    shapes = ild_ipd.from_polar(*(torch.tensor(x) for x in (abs(r), np.angle(r), rho)))
    return ild_ipd.Clusters(shapes[None, None], torch.tensor(np.array(mu))[None, None])


def sample(frames, bins=1, seed=0):
    """A spectrum (channel, frame, freq) in which one source has each point, at any loudness."""
    rng = np.random.default_rng(seed)
    source, (u, v) = rng.choice(3, (frames, bins), p=MU), complex_normal(rng, 2, frames, bins)
    x = np.stack([R[source] * (RHO[source] * u + np.sqrt(1 - RHO[source] ** 2) * v), u])
    return x * 10 ** rng.uniform(-2, 2, (frames, bins))


def cues_of(spectrum):
    return ild_ipd.make_cues(torch.as_tensor(spectrum))


def fit(cues, iterations, newton=True, tolerance=0, restarts=1, sources=3):
    start = random_clusters(cues, sources, restarts, Fitting())
    return fit_clusters(cues, start, iterations=iterations, newton=newton, tolerance=tolerance, fitting=Fitting())


@pytest.mark.parametrize("rho", [0.01, 0.6, 0.97])
def test_the_density_is_the_papers_and_integrates_to_one(rho):
    x, y = np.meshgrid(np.arange(-12, 12, 0.04), np.linspace(-np.pi, np.pi, 150, endpoint=False))
    ratio = np.exp(x + 1j * y).ravel()
    cues = cues_of(np.stack([ratio, np.ones_like(ratio)])[..., None])
    _, relative, _ = ild_ipd.expect(cues, clusters_of(R[:1], np.array([rho]), [1.0]))
    ours = relative.flatten().numpy() / (4 * np.pi * np.cosh(x.ravel()) ** 2)  # ours is relative to rho = 0, r = 1
    np.testing.assert_allclose(ours, density(ratio, R[:1], np.array([rho]))[0])
    assert ours.sum() * 0.04 * 2 * np.pi / 150 == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("newton", [False, True])
def test_ild_ipd_em_equals_the_papers_steps(newton):
    spectrum, rng, taken = sample(300), np.random.default_rng(1), []
    ratio = spectrum[0, :, 0] / spectrum[1, :, 0]
    for spread in np.linspace(0.05, 1, 12):
        start = R * np.exp(spread * complex_normal(rng, 3)), RHO - 0.7 * spread * rng.random(3), np.array(MU)
        r, rho, mu, likelihood, fast = literal_step(ratio, *start, newton)
        ours, score = ild_ipd.cluster_step(cues_of(spectrum), clusters_of(*start), newton)
        torch.testing.assert_close(ours, clusters_of(r, rho, mu), rtol=1e-8, atol=1e-10)
        assert score.item() - np.log(4 * np.pi * np.cosh(np.log(abs(ratio))) ** 2).mean() == pytest.approx(likelihood)
        taken += list(fast)
    assert set(taken) == {False, newton}  # the safeguard was seen to go both ways


def test_more_channels_follow_the_angular_gaussian():
    rng = np.random.default_rng(0)
    x, factors, mu = complex_normal(rng, 4, 50), complex_normal(rng, 2, 4, 8), np.array([0.3, 0.7])
    shapes, z = factors @ factors.conj().swapaxes(1, 2), x / np.linalg.norm(x, axis=0)
    q = np.einsum("it,nij,jt->nt", z.conj(), np.linalg.inv(shapes), z).real
    joint = (mu / np.linalg.det(shapes).real)[:, None] / q**4
    wanted = np.einsum("nt,it,jt->nij", joint / joint.sum(0) / q, z, z.conj())
    start = ild_ipd.Clusters(packed.pack(torch.tensor(shapes))[None, None], torch.tensor(mu)[None, None])
    ours, score = ild_ipd.cluster_step(cues_of(x[..., None]), start, newton=True)
    wanted /= np.trace(wanted, axis1=1, axis2=2)[:, None, None]
    np.testing.assert_allclose(packed.unpack(ours.shapes)[0, 0], wanted, atol=ild_ipd.LOADING)
    assert score.item() == pytest.approx(np.log(joint.sum(0)).mean())


@pytest.mark.parametrize("newton", [False, True])
@pytest.mark.parametrize(("frames", "sources"), [(200, 3), (12, 5)])
def test_likelihood_never_falls_in_any_bin_or_restart(newton, frames, sources):
    cues = cues_of(sample(frames, bins=30))
    start = random_clusters(cues, sources, 2, Fitting())
    assert_rises(Fitting().iterate(lambda clusters: ild_ipd.cluster_step(cues, clusters, newton), start, 60)[1])


def test_recovers_r_rho_and_mu():
    clusters, _ = fit(cues_of(sample(20_000)), 300, tolerance=1e-8, restarts=4)
    level, phase, rho = (x[0, 0].numpy() for x in ild_ipd.to_polar(clusters.shapes))
    r = level * np.exp(1j * phase)
    order = linear_sum_assignment(abs(R[:, None] - r))[1]
    np.testing.assert_allclose(r[order], R, rtol=0.05)
    np.testing.assert_allclose(rho[order], RHO, atol=0.02)
    np.testing.assert_allclose(clusters.weights[0, 0, order], MU, atol=0.03)


def test_the_quasi_newton_step_saves_iterations():
    cues = cues_of(sample(2000, bins=20))

    def iterations_to_stop(newton):
        start = random_clusters(cues, 3, 1, Fitting())
        history = Fitting().iterate(lambda clusters: ild_ipd.cluster_step(cues, clusters, newton), start, 200)[1]
        return (history.diff() >= 1e-6).sum(-1).median()

    assert iterations_to_stop(True) < 0.8 * iterations_to_stop(False)


def test_stops_when_every_bin_has_converged():
    cues = cues_of(sample(500, bins=4))
    (_, stopped), (_, full) = fit(cues, 1000, tolerance=1e-6), fit(cues, 1000)
    assert len(stopped) < len(full) / 1.5
    assert 0 <= full[-1] - stopped[-1] < 1e-3


def test_restarts_keep_the_best():
    cues = cues_of(sample(300, bins=50))
    assert fit(cues, 5, restarts=8)[1][-1] > fit(cues, 5)[1][-1] + 0.01


def test_level_and_silence_do_not_matter_and_a_batch_equals_its_items():
    first, second = sample(80, 5), sample(80, 5, seed=1)
    together, _ = fit(cues_of(np.stack([first, 1e-4 * first, second])), 20, tolerance=1e-6)
    for index, item in enumerate((first, np.pad(first, ((0, 0), (30, 30), (0, 0))), second)):
        torch.testing.assert_close(together.shapes[index], fit(cues_of(item), 20, tolerance=1e-6)[0].shapes)
