"""Without a GPU, fake CUDA tensors still catch a stray CPU tensor or a value read back to the host."""

from dataclasses import replace
from pathlib import Path

import pytest
import torch
import yaml
from torch._subclasses.fake_tensor import FakeTensorMode

from torchsep.fitting import Fitting
from torchsep.methods.layer import build_stack, expand
from torchsep.pipeline.stage import Stage
from torchsep.plan import make_plan
from torchsep.spatial.models import Anywhere, RankOne
from torchsep.spatial.panning import all_votes, gains_from
from torchsep.spectral.model import codebooks, load_model
from torchsep.training.learners import LEARNERS
from torchsep.training.loop import iterate
from torchsep.training.store import Store
from torchsep.training.team import Team


@pytest.mark.parametrize(
    ("channels", "kinds"),
    [
        (2, "duet lgm mnmf nmf gmm gsmm fusion"),
        (2, "duet global-gmm"),
        (2, "ild-ipd lgm full-rank gmm"),
        (3, "lgm kmeans ild-ipd full-rank lgm"),
    ],
)
def test_layers_stay_on_their_device(channels, kinds):
    entries = [
        expand({"layer": kind, "members": ["duet"], "consistency": 1} if kind == "fusion" else kind)
        for kind in kinds.split()
    ]
    layers = build_stack([entry | {key: 1 for key in entry if key.endswith("iterations")} for entry in entries])
    plan = replace(make_plan("duet", ["stft.length_ms=64"]), layers=layers, device=torch.device("cuda:0"))
    with FakeTensorMode():
        waveform = torch.empty(2, channels, 1200, device="cuda:0")
        positions = None if layers[0].blind else RankOne(gains_from(all_votes(waveform, 2000), 4))
        images, _ = Stage(plan, 4, 2000, 1000, positions).separate(waveform, None, Fitting(), True)
    assert images.device == torch.device("cuda:0")


@pytest.mark.parametrize(
    ("channels", "count", "entries"),
    [
        (1, 2, "{layer: factorial, rounds: 1, hmm: true}, {layer: factorial, estimator: map}, relearn, gsmm"),
        (1, 3, "{layer: factorial, rounds: 1, hmm: true, exact_states: 0}, {layer: scaled, exact_states: 0}"),
        (2, 1, "{layer: ensemble, members: [{layer: bases, continuity: 1, weighting: linear}]}"),
        (1, 2, "{layer: scaled, estimator: parameters, distance: is}, {layer: scaled, temperature: 2}"),
        (2, 2, "melody, {layer: song, rounds: 1, mute: true}, {layer: song, learn_from: estimate}, stereo"),
        (2, 3, "lgm, priors, {layer: priors, codebook: 1}"),
    ],
)
def test_layers_with_models_stay_on_their_device(channels, count, entries, monkeypatch):
    for name in ("remainder.ITERATIONS", "remainder.WARM_UP", "in_turns.START_ITERATIONS"):
        monkeypatch.setattr(f"torchsep.spectral.{name}", 1)
    monkeypatch.setattr("torchsep.methods.relearn.ENCODING_ITERATIONS", 1)
    monkeypatch.setattr("torchsep.kernels.joint_gains.LEVELS_DB", (0, -10))
    full = [expand(entry) for entry in yaml.safe_load(f"[{entries}]")]
    layers = build_stack(
        [entry | {key: 1 for key in entry if key.endswith(("iterations", "sweeps"))} for entry in full]
    )
    model, plan = (
        load_model(Path(__file__).parent / "models/version-1.safetensors"),
        make_plan("duet", ["stft.length_ms=8"]),
    )
    with FakeTensorMode() as mode:
        books = [
            replace(book, **{k: mode.from_tensor(x) for k, x in book.tensors().items()}) for book in codebooks(model)
        ]
        waveform, models = torch.empty(2, channels, 400, device="cuda:0"), (replace(model, _codebooks=books),) * count
        positions = RankOne(gains_from(all_votes(waveform, 8000), count)) if layers[0].spatial else Anywhere()
        plan = replace(plan, layers=layers, device=waveform.device)
        stage = Stage(plan, max(count, 2), 8000, 8000, positions, models=models)
        images, _ = stage.separate(waveform, None, Fitting(), True)
    assert images.device == torch.device("cuda:0")


@pytest.mark.parametrize("kind", ["gmm", "gsmm", "ar", "nmf"])
def test_training_iterations_stay_on_their_device(kind):
    learner, memories = LEARNERS[kind](states=2), Store(1e9)
    with FakeTensorMode():
        power = torch.empty(20, 33, device="cuda:0")
        parameters, features = learner.start(power, Fitting()), learner.features(power)
        if (memory := learner.first_memory(features, parameters)) is not None:
            memories.append(memory)
        parameters = iterate(learner, parameters, [features], memories, Team(power.device))
    assert {tensor.device for tensor in parameters.values()} == {power.device}
