"""One iteration of each EM kernel on 10 s of three synthesised sources: beside libraries, NumPy and its limit.

All get one thread, since NumPy's elementwise code can take no more, and float32. ssspy works in float64 whatever it is
given, so it has cases of its own, in which torchsep does too.
"""

import harness  # isort: skip

import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import norbert
import numpy as np
import numpy_baselines
import torch
from pyroomacoustics.bss import fastmnmf2
from sklearn.decomposition import non_negative_factorization
from sklearn.mixture import GaussianMixture
from ssspy.bss.cacgmm import CACGMM
from ssspy.bss.mnmf import FastGaussMNMF
from threadpoolctl import threadpool_limits
from torch import Tensor
from torchnmf.nmf import NMF

from torchsep.experiments.rooms import room_images
from torchsep.kernels.codebooks.factorial import JointStates
from torchsep.kernels.codebooks.joint_gains import ScaledStates
from torchsep.kernels.planes import power
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.spatial import ild_ipd
from torchsep.kernels.spatial.lgm import lgm_step
from torchsep.kernels.spectral import gsmm, nmf
from torchsep.kernels.spectral.global_em import GlobalStates
from torchsep.kernels.spectral.noisy import standardise
from torchsep.kernels.voice import gaussians
from torchsep.layers import LgmLayer
from torchsep.layers.mixture import Mixture
from torchsep.layers.rooms.full_rank import FullRankLayer
from torchsep.layers.stack import run_stack
from torchsep.layers.stems import numbered
from torchsep.models.gmm import GMM, GSMM
from torchsep.models.nmf import kl_start
from torchsep.models.spatial.clustering import random_clusters
from torchsep.models.spatial.rank_one import RankOne
from torchsep.models.voice.segmenter import mfcc_features
from torchsep.runtime.fitting import Fitting
from torchsep.training.learners import NmfLearner
from torchsep.training.loop import FrameBatch, iterate
from torchsep.training.processes import Processes
from torchsep.training.store import Store

RATE, SECONDS, SOURCES, STATES = harness.RATE, 10, 3, 8
# How many times as fast as its fastest rival a step must be, where that is under 3. These are mostly matrix products,
# for which NumPy's BLAS is faster than torch's on some CPUs.
LEAST = {
    "global EM": 0.9,
    "NMF, decoupled": 1.5,
    "pair gains": 0.85,
    "factorial GMM": 0.45,
    "GMM of MFCCs": 1.1,
    "MNMF": 2.8,
}
Call = Callable[[], object]


@dataclass(frozen=True)
class Loop:
    """A contender that sets up in every call. A call of one iteration is taken off a call of `more` further ones."""

    run: Callable[[int], object]
    more: int = 4


@dataclass(frozen=True)
class Case:
    """A rival is a library, or our own "NumPy". One that returns an array must return what `ours` does."""

    name: str
    ours: Call | Loop
    rivals: dict[str, Call | Loop]
    limit: tuple[str, Call]
    targets: dict[str, float] = field(default_factory=dict)


def arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.cpu().numpy() for tensor in tensors]


def one_pass(first: Tensor, second: Tensor, times: int = 1) -> tuple[str, Call]:
    """Read two operands and write their product, into memory that is already there."""
    out = first * second
    name = "a pass over the data" + " for each state" * (times > 1)
    return name, lambda: [torch.mul(first, second, out=out) for _ in range(times)]


def products(like: Tensor, *shapes: tuple[int, ...]) -> tuple[str, Call]:
    """Products (..., rows, inner) by (..., inner, columns), given as (..., rows, inner, columns)."""
    sizes = [((*lead, a, b), (*lead, b, c), (*lead, a, c)) for *lead, a, b, c in shapes]
    operands = [[like.new_ones(size) for size in three] for three in sizes]
    return "its matrix products", lambda: [torch.matmul(a, b, out=out) for a, b, out in operands]


def panned_cases(device: torch.device) -> Iterator[Case]:
    images, gains = harness.panned_band(SECONDS, SOURCES)
    waveform, mixing = (torch.tensor(x, dtype=torch.float32, device=device) for x in (images.sum(0), gains))
    mixture = Mixture(waveform, RATE, Stft(2048, 1024), numbered(SOURCES), RankOne(mixing.unsqueeze(-1)))
    estimate = run_stack([LgmLayer()], mixture, Fitting()).estimate
    spectrum, prior, (frames, bins) = mixture.spectrum, estimate.prior + 1e-4, estimate.prior.shape[-2:]
    x, v = (np.ascontiguousarray(np.moveaxis(array, 0, -1)) for array in arrays(spectrum, prior))
    shapes = np.tile(gains[:, None] * gains, (bins, 1, 1, 1)).astype(x.dtype)

    def by_norbert() -> np.ndarray:
        inverse = norbert._invert(norbert.get_mix_model(v, shapes), 0)
        gains_of_sources = (norbert.wiener_gain(v[..., n], shapes[..., n], inverse) for n in range(SOURCES))
        return np.stack([norbert.apply_filter(x, gain) for gain in gains_of_sources]).transpose(0, 3, 1, 2)

    parts = torch.view_as_real(spectrum).flatten(-2)
    limit = one_pass(parts, prior.repeat(1, 1, 2).unsqueeze(1))
    yield Case("Wiener filter", lambda: mixture.posterior(prior).spectra(), {"norbert": by_norbert}, limit)

    local, wiener = mixture.spatial.likelihood(spectrum, None, (3, 3)), mixture.spatial.likelihood(spectrum)
    rival = numpy_baselines.lgm(*arrays(local.separation[..., 0], local.cancelled_power, prior))
    yield Case("LGM", lambda: lgm_step(local, prior)[0], {"NumPy": rival}, one_pass(prior, local.cancelled_power))

    standard = standardise(estimate.power, estimate.variance)
    data = standard.data
    for name, scaled in (("GSMM", True), ("GMM", False)):
        fit = (GSMM if scaled else GMM).fit(data.power, STATES, noise=data.noise, iterations=10)
        rival = numpy_baselines.gsmm(*arrays(*data, fit.weights, fit.spectra, fit.gains.mT), scaled)
        step = partial(gsmm.gsmm_iteration, data, fit.weights, fit.spectra, fit.gains.mT.contiguous(), scaled)
        yield Case(
            name,
            lambda step=step: step().spectra,
            {"NumPy": rival},
            one_pass(*data, STATES),
            {"NumPy": 6.5},
        )

    stereo = arrays(wiener.separation[..., 0], wiener.cancelled_power)
    weights, spectra = fit.weights.clamp_min(1e-6), fit.spectra * standard.level + 1e-4
    joint, features = STATES**SOURCES, SOURCES * bins
    yield Case(
        "global EM",
        lambda: GlobalStates(wiener, weights, spectra).statistics()[0].energies,
        {"NumPy": numpy_baselines.global_em(*stereo, *arrays(weights, spectra))},
        products(prior, (frames, features, joint), (joint, frames, features)),
    )

    start = kl_start(data.power + 1e-4, STATES, 10, Fitting())
    factors = start.activations, start.bases
    forward, across, down = (
        (SOURCES, *s) for s in ((frames, STATES, bins), (frames, bins, STATES), (STATES, frames, bins))
    )
    rivals = {"NumPy": numpy_baselines.noisy_nmf(*arrays(*data, *factors))}
    yield Case(
        "NMF, decoupled", lambda: nmf.noisy_step(data, *factors)[1], rivals, products(prior, forward, across, down)
    )

    blocks = [(slice(None), wiener, None)]
    channels_first = np.ascontiguousarray(x.T) + 1e-6 * np.random.default_rng(0).standard_normal(x.T.shape)
    single = channels_first.T.astype(x.dtype)
    library = {"pyroomacoustics FastMNMF2": Loop(lambda count: fastmnmf2(single, SOURCES, count, STATES))}
    limit = products(prior, *[forward, across, down] * 2)
    rivals = library | {"NumPy": numpy_baselines.mnmf(*stereo, *arrays(*factors))}
    targets = dict.fromkeys(library, 5)
    yield Case("MNMF", lambda: nmf.multichannel_step(blocks, *factors)[1], rivals, limit, targets)

    def full_rank(mixture: Mixture) -> Loop:
        layer = FullRankLayer(rank=STATES, start_iterations=1, emphasis=0)
        start = run_stack([LgmLayer()], mixture, Fitting()).estimate
        return Loop(lambda count: replace(layer, iterations=count).apply(mixture, start, Fitting()), 8)

    yield Case("full rank", full_rank(mixture), library, limit)
    double = Mixture(
        waveform.double(), RATE, Stft(2048, 1024), numbered(SOURCES), RankOne(mixing.double().unsqueeze(-1))
    )
    rival = Loop(lambda count: FastGaussMNMF(STATES, n_sources=SOURCES, record_loss=False)(channels_first, count), 2)
    limit = products(prior.double(), *[forward, across, down] * 2)
    yield Case("full rank, float64", full_rank(double), {"ssspy FastGaussMNMF": rival}, limit)


def room_cases(device: torch.device) -> Iterator[Case]:
    images = room_images(harness.band(SECONDS, SOURCES), RATE, rt60=0.15, spacing=0.2)
    spectrum = Stft(2048, 512, "hann").analyse(torch.tensor(images.sum(0), dtype=torch.float64, device=device))
    cues, (_, frames, bins) = ild_ipd.make_cues(spectrum), spectrum.shape
    clusters, x = random_clusters(cues, SOURCES, 1, Fitting()), np.ascontiguousarray(arrays(spectrum.mT)[0])
    settings = {"record_loss": False, "permutation_alignment": False}
    rivals = {"ssspy CACGMM": Loop(lambda count: CACGMM(SOURCES, **settings)(x, n_iter=count), 2)}
    limit = products(cues.features, (bins, SOURCES, 4, frames), (bins, SOURCES, frames, 4))
    step = partial(ild_ipd.cluster_step, cues, clusters, False)
    yield Case("ILD/IPD, float64", step, rivals, limit, {"ssspy CACGMM": 15})


def codebook_cases(device: torch.device) -> Iterator[Case]:
    waves = torch.tensor(harness.band(SECONDS, 2), dtype=torch.float32, device=device)
    stft = Stft(512, 256, "hamming")
    alone, heard = power(stft.analyse(waves)) + 0.05, power(stft.analyse(waves.sum(0))) + 0.1
    frames, bins = heard.shape

    def models(states: int, scaled: bool) -> tuple[list[Tensor], list[Tensor]]:
        model = (GSMM if scaled else GMM).fit(alone, states, iterations=3)
        return list(model.weights.clamp_min(1e-6)), list(model.spectra)

    pairs = models(16, True)

    def search() -> Tensor:
        found = ScaledStates(*pairs).search(heard, None, 6, 8)
        return torch.cat([part.scores.gather(-1, part.leaders).amax(-1) for part in found])

    rival = numpy_baselines.pair_gains(*arrays(heard), *(arrays(*tables) for tables in pairs), 6, 8)
    yield Case("pair gains", search, {"NumPy": rival}, products(heard, *[(frames, bins, 256)] * 15))

    large = models(64, False)
    rival = numpy_baselines.factorial(*arrays(heard), *(arrays(*tables) for tables in large))
    limit = products(heard, (frames, bins, 4096), (4096, frames, bins))
    yield Case("factorial GMM", lambda: JointStates(*large).statistics(heard)[0][0].energies, {"NumPy": rival}, limit)


def training_cases(device: torch.device) -> Iterator[Case]:
    """On ten minutes."""
    wave = torch.tensor(harness.band(600, 4).sum(0), dtype=torch.float32, device=device)
    learner, stft = NmfLearner(), Stft(512, 256, "hamming")
    target = learner.floored(power(stft.analyse(wave)))
    batches, start, memories = list(map(FrameBatch, target.chunk(10))), learner.start(target, Fitting()), Store(np.inf)
    first, bases = learner.first_memory(target, start), start["bases"][:, 0]
    for memory in first.chunk(len(batches)):
        memories.append(memory)
    x, rows, columns = (tensor.cpu().numpy() for tensor in (target, first, bases))
    settings = {"init": "custom", "solver": "mu", "beta_loss": 1, "tol": 0}

    @torch.enable_grad()  # its updates come from autograd
    def by_torchnmf(count: int) -> object:
        return NMF(W=bases.T.clone(), H=first.clone()).to(device).fit(target, beta=1, tol=0, max_iter=count)

    rivals = {
        "scikit-learn": Loop(
            lambda count: non_negative_factorization(x, rows.copy(), columns.copy(), 16, max_iter=count, **settings)
        ),
        "torchnmf": Loop(by_torchnmf),
    }
    frames, bins = batches[0].features.shape
    limit = products(target, *[(frames, 16, bins), (frames, bins, 16), (frames, 16, bins), (16, frames, bins)] * 10)
    yield Case("NMF, KL", lambda: iterate(learner, start, batches, memories, Processes(device)), rivals, limit)

    features = mfcc_features(wave, RATE, stft, RATE)[0].contiguous()
    weights, means, variances = features.new_full((32,), 1 / 32), features[::1000][:32], features.new_ones(32, 39)
    x, *first_model = (tensor.cpu().numpy() for tensor in (features, weights, means, 1 / variances))
    given = dict(zip(("weights_init", "means_init", "precisions_init"), first_model, strict=True))
    rival = Loop(lambda count: GaussianMixture(32, covariance_type="diag", tol=0, max_iter=count, **given).fit(x))

    def ours() -> object:
        posteriors, _ = gaussians.expect(features, weights, means, variances)
        return gaussians.maximise(*gaussians.moments(features, posteriors))

    limit = products(features, (len(features), 78, 32), (32, len(features), 78))
    yield Case("GMM of MFCCs", ours, {"scikit-learn": rival}, limit)


def measure(case: Case) -> dict[str, float]:
    """The seconds of an iteration, for "torchsep", "limit" and each rival."""
    calls: dict[str, Call] = {}
    contenders = {"torchsep": case.ours, "limit": case.limit[1], **case.rivals}
    for name, contender in contenders.items():
        if isinstance(contender, Loop):
            calls |= {name: partial(contender.run, 1 + contender.more), f"{name} once": partial(contender.run, 1)}
            continue
        calls[name] = contender
        if name in case.rivals:
            (ours,), theirs = arrays(case.ours()), contender()
            if theirs.dtype != ours.dtype:
                sys.exit(f"{case.name}: {name} works in {theirs.dtype}, and torchsep in {ours.dtype}")
            if not np.median(abs(ours - theirs) / (abs(theirs) + 1e-12)) < 1e-3:
                sys.exit(f"{case.name}: {name} does not compute what torchsep does")
    seconds = harness.race(calls, rounds=3, repeats=40, timeout=0.2)
    return {
        name: (seconds[name] - seconds[f"{name} once"]) / contender.more
        if isinstance(contender, Loop)
        else seconds[name]
        for name, contender in contenders.items()
    }


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", metavar="WORD", help="the kernels whose names hold one of these")
    arguments, met = parser.parse_args(), []
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    threadpool_limits(1)
    print(harness.describe_machine())
    for group in (panned_cases, room_cases, codebook_cases, training_cases):
        for case in group(harness.device):
            if arguments.only and not any(word in case.name for word in arguments.only):
                continue
            seconds = measure(case)
            print(f"{case.name}: " + ", ".join(f"{name} {1e3 * value:.2f} ms" for name, value in seconds.items()))
            harness.record("kernels", name=case.name, limit_is=case.limit[0], seconds=seconds)
            fastest = min(case.rivals, key=seconds.__getitem__)
            for rival, target in ({fastest: LEAST.get(case.name, 3)} | case.targets).items():
                ratio = seconds[rival] / seconds["torchsep"]
                met.append(harness.verdict(f"{case.name}, times as fast as {rival}", ratio, at_least=target))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
