"""Every layer on the simulated card: it gives the CPU's stems, the same in every run, and the host does not wait."""

from collections import Counter

import pytest
import simulated
import torch
import yaml
from helpers import RATE, STORED, solo, talk, trained_together

import torchsep
from torchsep.config.entries import build, expand
from torchsep.kernels.spectral import nmf
from torchsep.layers.base import LAYERS
from torchsep.pipeline import block

# (channels, models, layers)
STACKS = [
    (2, 0, "duet, mnmf, nmf, gmm, gsmm, presence, {layer: fusion, members: [duet], windows: [2], consistency: 1}"),
    (2, 0, "duet, global-gmm, {layer: per_source, models: [{layer: gmm, iterations: 1}, {layer: gmm, iterations: 1}]}"),
    (2, 0, "ild-ipd, lgm, full-rank, gmm, cyclic-gsmm"),
    (3, 0, "lgm, ild-ipd, full-rank, lgm"),
    (3, 0, "lgm, kmeans"),
    (1, 2, "{layer: factorial, rounds: 1, hmm: true}, {layer: factorial, estimator: map}, relearn, gsmm"),
    (1, 3, "{layer: factorial, rounds: 1, hmm: true, exact_states: 0}, {layer: scaled, exact_states: 0}"),
    (2, 1, "{layer: ensemble, members: [{layer: bases, continuity: 1, weighting: linear}]}"),
    (1, 2, "{layer: scaled, estimator: parameters, distance: is}, {layer: scaled, temperature: 2}"),
    (2, 2, "segment, melody, {layer: song, rounds: 1, mute: true}, {layer: song, learn_from: estimate}, stereo"),
    (2, 2, "{layer: melody, start: [mask-net], follow: estimate}, repet-sim, ft2d, rpca, centre, hpss"),
    (3, 0, "{layer: mask-net, network: speech}, {layer: leave, reduction_db: 12}"),
    (4, 0, "auxiva, wpe, {layer: ilrma, models: [{layer: gmm, iterations: 1}]}, noise, fastmnmf, lgm"),
    (3, 0, "{layer: ild-ipd, against_noise: true, attempts: 2, before: [wpe], after: [noise]}, presence, mnmf"),
    (2, 0, "fastmnmf, {layer: wpe, stem: true}, {layer: noise, stem: true}, full-rank"),
    (2, 0, "wpe, guided, noise, postfilter, turns"),
    (2, 0, "wpe, loudest, leaks"),
    (2, 0, "duet, cyclic-gmm, bleed, refilter"),
    (2, 0, "hpss, refilter"),
    (2, 2, "max-hmm, {layer: max-hmm, estimator: mmse, hmm: false}, ica-bases, isa, gmm-windows, gmm-wavelet"),
    (2, 2, "nmf-loudness, complex-nmf"),
    (2, 0, "harmonic-structures, {layer: spectral-clustering, landmarks: 32}, {layer: emd-ica, modes: 3, sifts: 1}"),
    (2, 2, "dct-priors, gmm-risk, nmf-mel, nmf-sones, {layer: hrtf-bases, filters: [[0, -6], [0]]}"),
    (2, 1, "gmm-discriminant"),
    (2, 1, "nmf-regression"),
    (2, 3, "lgm, priors, {layer: priors, codebook: 1}"),
]


# A solver that checks its result on the host, or a recursion over frames that runs there.
MAY_WAIT = "whitener", "rpca.py", "_components", "whitening", "embedding", "markov.py"


def shortened(entries):
    full = [expand(entry, LAYERS) for entry in yaml.safe_load(f"[{entries}]")]
    return [entry | {key: 1 for key in entry if key.endswith(("iterations", "sweeps"))} for entry in full]


def trained(name):
    return torchsep.train(solo(name, 1), sample_rate=RATE, overrides=["model.states=2", "model.iterations=1"])


def of_many_kinds(name, folder):
    kinds = [{"kind": kind, "states": 2, "iterations": 1} for kind in ("dct", "gmm", "nmf", "nmf-mel", "nmf-sones")]
    (recipe := folder / "kinds.yaml").write_text(yaml.safe_dump({"codebooks": kinds}))
    return torchsep.train(solo(name, 1), recipe, sample_rate=RATE)


def survey_models(entries, folder):
    """For the stacks that need kinds of model which no stored file has."""
    if entries.startswith("dct-priors"):
        return [of_many_kinds(name, folder) for name in ("piano", "drums")]
    return trained_together(entries) if entries in ("gmm-discriminant", "nmf-regression") else None


@pytest.fixture
def on_both(monkeypatch, tmp_path):
    """Runs a stack on a batch. Returns the CPU's stems, the card's, the card, and where the stack waited."""
    for name in ("remainder.ITERATIONS", "remainder.WARM_UP", "decoupled.START_ITERATIONS"):
        monkeypatch.setattr(f"torchsep.models.codebooks.{name}", 1)
    for name in ("panning.REFINEMENTS", "clustering.FOLLOWING_ITERATIONS"):
        monkeypatch.setattr(f"torchsep.models.spatial.{name}", 1)
    monkeypatch.setattr("torchsep.layers.codebooks.relearn.ENCODING_ITERATIONS", 1)
    run_stack = block.run_stack

    def run(channels, count, entries):
        (stack := tmp_path / "stack.yaml").write_text(yaml.safe_dump({"layers": shortened(entries)}))
        model = STORED / f"version-{3 if entries.startswith(('max-hmm', 'nmf-loudness')) else 1}.safetensors"
        heard = talk(channels=max(channels, 2), seconds=1).sum(0)[:channels]
        audio = torch.from_numpy(heard).unflatten(-1, (2, -1)).movedim(-2, 0)
        # Equal models would fit every source equally well, and rounding would decide their order.
        models = [trained(name) for name in ("piano", "drums", "flute")] if "priors" in entries else [model] * count
        models = survey_models(entries, tmp_path) or models
        given = {"models": models or None, "n_sources": max(count, 2), "overrides": ["dtype=float64"]}
        wanted, waits = torchsep.separate(audio, RATE, stack, device="cpu", **given).images, Counter()

        def watched(*arguments):
            before = card.where("waits").copy()
            outcome = run_stack(*arguments)
            waits.update(card.where("waits") - before)
            return outcome

        monkeypatch.setattr(block, "run_stack", watched)
        with simulated.cuda() as card:
            found = torchsep.separate(audio, RATE, stack, device="cuda", **given)
        assert found.images.is_cuda
        assert found.variance.is_cuda
        return wanted, found.images.cpu(), card, waits

    return run


def test_the_stacks_hold_every_layer():
    tops = (build(entry, LAYERS) for *_, entries in STACKS for entry in shortened(entries))
    assert {layer.kind for top in tops for layer in top.walk()} == set(LAYERS)


@pytest.mark.parametrize("stack", STACKS, ids=lambda stack: stack[2][:40])
def test_layers_give_the_cpus_stems_without_waiting(stack, on_both):
    wanted, found, card, waits = on_both(*stack)
    # A silent point is equally far from all centres, so rounding decides where K-means puts it.
    assert (found - wanted).norm() < (0.05 if "kmeans" in stack[2] else 1e-6) * wanted.norm()
    assert not card.where("unordered sums")
    assert not [place for place in waits if not any(name in place for name in MAY_WAIT)]


def test_the_check_notices_a_kernel_that_reads_a_value(on_both, monkeypatch):
    rescale = nmf.rescale
    monkeypatch.setattr(nmf, "rescale", lambda *arguments: (bases := rescale(*arguments)) + 0 * bases.mean().item())
    assert on_both(2, 0, "duet, mnmf")[-1]
