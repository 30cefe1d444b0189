"""The default methods, the scores, experiments and the command on the simulated card, against the CPU."""

import csv
import threading

import numpy as np
import pytest
import simulated
import soundfile
import torch
from helpers import RATE, band, meeting, pan, podcast, produced, run, sdr, solo, talk
from scipy.signal import resample_poly
from simulated import GPU

import torchsep
from torchsep import metrics
from torchsep.cli.separate import Command
from torchsep.experiments import data, task
from torchsep.pipeline import batching, recording
from torchsep.runtime.devices import DeviceFullError


def at_16_khz(images):
    wide = resample_poly(images, 2, 1, axis=-1)
    return wide + 1e-3 * wide.std() * np.random.default_rng(0).standard_normal(wide.shape)


def codebooks():
    settings = {"sample_rate": RATE, "overrides": ["model.iterations=3", "model.states=4", f"sample_rate={RATE}"]}
    return [torchsep.train(solo(name, 1), **settings) for name in ("piano", "drums")]


# Under each default method, its images and what `auto` is given.
SCENES = {
    "panned": lambda: (band(pan(15, 45, 75)), {"n_sources": 3}),
    "lgm": lambda: (band(pan(15, 75)), {"n_sources": 2}),
    "convolutive": lambda: (band(pan(15, 45, 75)), {"mixing": pan(15, 45, 75) + 1e-3j}),
    "voice": lambda: (produced(0, 4), {"vocal_spans": [(0, 4)]}),
    "refine": lambda: (images := band(pan(15, 45, 75)), {"estimates": 0.7 * images + 0.1 * images.sum(0)}),
    "codebooks": lambda: (band(np.ones((1, 2))), {"models": codebooks()}),
}


def on_both(images, rate, method="auto", **given):
    """Checks the card's scores against the CPU's, and returns the card and its result."""
    wanted = torchsep.separate(images.sum(0), rate, method, device="cpu", **given)
    with simulated.cuda() as card:
        found = torchsep.separate(images.sum(0), rate, method, device="cuda", **given)
    assert found.images.is_cuda
    assert (found.method, found.names) == (wanted.method, wanted.names)
    np.testing.assert_allclose(sdr(images, found.images), sdr(images, wanted.images), atol=0.1)
    assert sdr(images, found.images).mean() > sdr(images, images.mean(0)).mean()
    assert not card.where("unordered sums")
    return card, found


@pytest.mark.parametrize("method", SCENES)
def test_a_default_method_gives_the_cpus_stems(method):
    images, given = SCENES[method]()
    assert on_both(images, RATE, **given)[1].method == method


@pytest.mark.parametrize(
    ("method", "channels", "given", "most"),
    [("room", 2, {"n_sources": 3}, 5000), ("room", 2, {}, 10_000), ("array", 4, {"n_sources": 3}, 6000)],
)
def test_ten_seconds_in_a_room_take_few_launches(method, channels, given, most):
    card, found = on_both(at_16_khz(talk(channels=channels, seconds=10)), 2 * RATE, **given)
    assert found.method == method
    assert card.total("launches") <= most
    tables = [count for place, count in card.where("uploads").items() if "assignment.py" in place]
    assert max(tables, default=0) < 10


def test_two_minutes_of_a_panned_mix_take_few_launches():
    card, found = on_both(np.tile(band(pan(15, 45, 75), 8), 15), RATE, n_sources=3)
    assert (found.method, len(found.block_models)) == ("panned-fast", 12)
    assert card.total("launches") <= 8000


BLOCKS = ["dtype=float64", "block_seconds=1"]


@pytest.mark.parametrize(
    ("method", "images", "given"),
    [
        ("lgm-nmf", band(pan(15, 45, 75), 3.3), lambda _: {"spans": {"a": [(0, 1)], "b": [(1, 3)], "c": [(0, 3)]}}),
        ("ild-ipd", talk(seconds=3), lambda _: {"n_sources": 3}),
        ("refine", band(pan(15, 45, 75), 3.3), lambda images: {"estimates": 0.7 * images + 0.1 * images.sum(0)}),
    ],
    ids=["spans", "a room", "estimates"],
)
def test_blocks_in_a_batch_are_as_one_by_one(method, images, given):
    arguments, options = (images.sum(0), RATE, method), given(images) | {"overrides": BLOCKS}
    wanted = torchsep.separate(*arguments, device="cpu", **options)
    with simulated.cuda():
        found = torchsep.separate(*arguments, device="cuda", **options)
    assert list(found.block_models) == list(wanted.block_models)
    assert found.spans == wanted.spans
    for field in ("images", "variance", "mixing"):
        torch.testing.assert_close(getattr(found, field).cpu(), getattr(wanted, field), atol=1e-6, rtol=1e-4)


def test_blocks_go_one_by_one_if_the_card_has_no_room_for_them(monkeypatch):
    arguments, sizes, separate = (band(pan(15, 45, 75), 3).sum(0), RATE, "duet"), [], batching.separate_block

    def short_of_memory(plan, block, *rest):
        sizes.append(len(block.starts))
        if len(block.starts) > 1:
            raise DeviceFullError
        return separate(plan, block, *rest)

    wanted = torchsep.separate(*arguments, n_sources=3, overrides=BLOCKS, device="cpu").images
    monkeypatch.setattr(batching, "separate_block", short_of_memory)
    with simulated.cuda():
        found = torchsep.separate(*arguments, n_sources=3, overrides=BLOCKS, device="cuda").images
    assert sizes == [3, 1, 1, 1]
    torch.testing.assert_close(found.cpu(), wanted)


@pytest.mark.parametrize(
    "score",
    [
        metrics.si_sdr,
        lambda images, stems: metrics.nsdr(images, stems, images.sum(0)),
        lambda images, stems: metrics.bss_eval_images(images, stems).sir,
        lambda images, stems: metrics.bss_eval_sources(images[:, 0], stems[:, 0]).sdr,
    ],
)
def test_scores_take_numpy_references_and_stay_on_the_card(score):
    images = talk(seconds=1)[:2]
    stems = torch.from_numpy(images + 0.1 * np.roll(images, 1, 0) + 0.1 * images[..., ::-1])
    with simulated.cuda():
        found = score(images, stems.to(GPU))
    assert found.is_cuda
    torch.testing.assert_close(found.cpu(), score(images, stems))


@pytest.mark.parametrize(
    "words",
    [
        ["arberet-table2", "lgm-gmm", "kind=poly"],
        ["arberet-table4", "lgm", "kind=poly", "sources=3"],
        ["elchami-table1", "ild-ipd", "kind=drums"],
        ["rapaport-table4-1", "gmm-mmse"],
        ["defaults-panned", "lgm", "kind=poly", "sources=3"],
    ],
    ids=lambda words: words[0],
)
def test_an_experiment_separates_its_mixtures_as_a_batch_and_scores_as_the_cpu_does(words, tmp_path, monkeypatch):
    monkeypatch.setattr(data, "SYNTHESISED_FILES", 3)
    shapes, separate = [], task.separate_in_memory
    monkeypatch.setattr(task, "separate_in_memory", lambda x, *a, **k: shapes.append(x.shape) or separate(x, *a, **k))

    def scores(device):
        shapes.clear()
        small = ["mixtures=2", "seconds=1", "dtype=float64", f"device={device}"]
        small += [f"methods=[{words[1]}]", *(f"experiment.conditions.{word}" for word in words[2:])]
        assert run("experiment", f"experiment={words[0]}", *small, "-o", str(tmp_path / device)) == 0
        with next((tmp_path / device).glob("*/scores.csv")).open() as file:
            lines = sorted(csv.DictReader(file), key=lambda line: (line["row"], line["mixture"]))
        return [
            float(value)
            for line in lines
            for name, value in line.items()
            if value and name.endswith("r") and name != "error"
        ]

    wanted = scores("cpu")
    with simulated.cuda() as card:
        found = scores("cuda")
    assert {shape[:-2] for shape in shapes} == {(2,)}
    assert any("metrics/" in place for place in card.where("launches"))
    assert found
    np.testing.assert_allclose(found, wanted, atol=0.01)


def test_the_command_reads_the_next_file_meanwhile_and_decodes_each_once(tmp_path, monkeypatch, capsys):
    (folder := tmp_path / "in").mkdir()
    for seed, name in enumerate("ac"):
        soundfile.write(folder / f"{name}.wav", band(pan(15, 45, 75), seed=seed).sum(0).T, RATE, "FLOAT")
    soundfile.write(folder / "b.wav", np.full((RATE, 2), np.nan), RATE, "FLOAT")
    words = ["separate", str(folder), "--sources", "3", "method=lgm", "dtype=float64", "--report"]
    assert run(*words, "device=cpu", "-o", str(tmp_path / "cpu")) == 1
    passes, second_is_read, open_audio, separate = [], threading.Event(), recording.open_audio, Command.separate

    def opening(path, *arguments, **options):
        passes.extend([path.stem] * ("warn" in options))
        if path.stem == "b":
            second_is_read.set()
        return open_audio(path, *arguments, **options)

    monkeypatch.setattr(recording, "open_audio", opening)
    monkeypatch.setattr(Command, "separate", lambda *arguments: second_is_read.wait(60) and separate(*arguments))
    capsys.readouterr()
    with simulated.cuda() as card:
        assert run(*words, "device=cuda", "-o", str(tmp_path / "cuda")) == 1
    assert "b.wav has NaN" in capsys.readouterr().err
    assert card.total("launches")
    assert passes == ["a", "b", "c"]
    stems = list((tmp_path / "cpu").glob("*/*.wav"))
    assert len(stems) == 6
    for stem in stems:
        theirs = soundfile.read(tmp_path / "cuda" / stem.parent.name / stem.name)[0]
        np.testing.assert_allclose(theirs, soundfile.read(stem)[0], atol=1e-5)


def test_a_meeting_in_blocks_gives_the_cpus_stems():
    images, _, spans = meeting()
    images = images[np.argsort([turns[0][0] for turns in spans])]
    assert on_both(images, RATE, overrides=["block_seconds=6"])[1].method == "meeting"


@pytest.mark.parametrize("method", ["close-mics", "meeting"])
def test_mono_tracks_are_the_cpus(method):
    wanted = torchsep.separate(podcast()[1], RATE, method, mono=True, device="cpu").images
    with simulated.cuda():
        found = torchsep.separate(podcast()[1], RATE, method, mono=True, device="cuda").images.cpu()
    assert sdr(wanted.numpy(), found).min() > 25
