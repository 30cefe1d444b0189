"""Long recordings, with short blocks standing in for long ones."""

import threading
from functools import partial

import numpy as np
import pytest
import torch
from helpers import RATE, STORED, band, pan, sdr, song, talkers

import torchsep
from torchsep.experiments.rooms import room_images
from torchsep.models.base import map_tensors
from torchsep.pipeline import survey
from torchsep.pipeline.recording import in_memory
from torchsep.pipeline.schedule import Blocks
from torchsep.runtime.workers import in_order, worker_threads
from torchsep.training.voice.segmenter import sung_spans

GAINS = pan(15, 45, 75)


def in_turns(signals):
    """Each of three sources is silent for a third of the time."""
    third = np.arange(signals.shape[-1]) * 3 // signals.shape[-1]
    return signals * (third != np.arange(3)[:, None]).reshape(3, *[1] * (signals.ndim - 2), -1)


def both_ways(images, method, seconds, overrides=(), **given):
    results = [
        torchsep.separate(images.sum(0), RATE, method, overrides=[*overrides, f"block_seconds={length}"], **given)
        for length in ("null", seconds)
    ]
    np.testing.assert_allclose(results[1].images.sum(0).cpu(), images.sum(0), atol=1e-5)
    assert results[1].variance.shape == results[0].variance.shape
    return results


@pytest.mark.parametrize("samples", [2500, 2501, 7919])
def test_blocks_cover_the_recording_and_join_without_a_trace(samples):
    blocks, signal = Blocks.of(samples, 100, 10), torch.randn(2, samples, dtype=torch.float64)
    assert (len(blocks.ranges) > 1) == (samples > 2500)
    stretches = list(in_memory(signal, 100).stretches(blocks.ranges))
    ticks = [stretch.clone() for stretch in stretches]
    torch.testing.assert_close(blocks.splice(ticks, 1, samples, -1), signal)
    torch.testing.assert_close(torch.cat(list(blocks.crossfade(stretches)), -1), signal)


def test_blocks_that_disagree_meet_without_a_step():
    blocks = Blocks.of(30 * RATE, RATE, 10)
    joined = torch.cat(
        list(blocks.crossfade(torch.full([len(samples)], n % 2.0) for n, samples in enumerate(blocks.ranges)))
    )
    assert (joined.min(), joined.max()) == (0, 1)
    assert joined.diff().abs().max() < 5e-4


def test_excerpts_come_from_all_of_the_sound_and_none_of_the_silence():
    seconds = torch.arange(100 * 200) // 200
    audio = torch.sin(torch.arange(100 * 200.0))[None] * (1 + seconds / 100) * ((seconds < 20) | (seconds >= 80))
    excerpt = in_memory(audio, 200).excerpt(10, 200)
    chosen = (excerpt.view(10, -1)[:, 20:-20].amax(-1) - 1) * 100
    assert ((chosen > -1) & (chosen < 20)).sum() >= 4
    assert (chosen > 79).sum() >= 4
    assert chosen.min() > -1


def test_panned_sources_keep_their_stems(monkeypatch):
    monkeypatch.setattr(survey, "SURVEY_SECONDS", 6)
    images = in_turns(band(GAINS, 9))
    whole, blocks = both_ways(images, "lgm", 2)
    assert len(blocks.names) == 3
    assert sdr(images, blocks.images).mean() > sdr(images, whole.images).mean() - 0.5


@pytest.mark.parametrize(("method", "channels"), [("room", 2), ("ild-ipd", 2), ("kmeans", 2), ("ild-ipd", 3)])
def test_talkers_in_a_room_keep_their_stems(method, channels, monkeypatch):
    monkeypatch.setattr(survey, "POSITION_SECONDS", 12)
    voices = in_turns(talkers(15, 0)[:3])
    voices[1, : 5 * RATE] = 0  # one talks alone at first
    positions = [(angle, 1.1) for angle in (-50, 0, 45)]
    images = room_images(voices, RATE, rt60=0.15, spacing=0.2, channels=channels, positions=positions)
    # The score of K-means varies by over a dB with its start.
    settings = {"room": [["fusion.windows=[1]"]], "kmeans": [[f"seed={seed}"] for seed in range(4)]}.get(method, [[]])
    runs = [both_ways(images, method, 3, overrides, n_sources=3) for overrides in settings]
    blocks, (in_one, in_blocks) = (
        runs[0][1],
        np.mean([[sdr(images, result.images).mean() for result in two] for two in runs], 0),
    )
    # Blocks of 3 s are too short for an NMF to equal the whole. A talker who strayed for one would score under 7 dB.
    assert in_blocks > min(in_one - 0.5, 15)
    alone = blocks.images[..., : 4 * RATE].square().sum((-2, -1))
    assert alone[2] > 0.9 * alone.sum()
    assert "excerpts/" + {"room": "1.ild-ipd"}.get(method, f"0.{method}") in " ".join(blocks.log_likelihoods)


@pytest.mark.parametrize("labelled", [False, True])
def test_a_song_keeps_its_spans(labelled):
    images = song(0)
    spans = sung_spans(images[0, 0], RATE) if labelled else None
    whole, blocks = both_ways(images, "voice", 5, vocal_spans=spans)
    assert sdr(images, blocks.images)[0] > 9  # benchmarks/long_files.py compares blocks of full length with the whole
    assert ((blocks.vocal_scores > 0) == (whole.vocal_scores > 0)).float().mean() > (0.999 if spans else 0.9)


def test_models_are_matched_to_positions_once():
    model = torchsep.load_model(STORED / "version-1.safetensors")
    images = in_turns(band(GAINS, 6))
    result = torchsep.separate(images.sum(0), RATE, "lgm-priors", models=[model] * 3, overrides=["block_seconds=1"])
    assert sdr(images, result.images[result.pans.argsort()]).min() > 10


def test_a_batch_equals_its_items_with_any_number_of_workers(two_threads, monkeypatch):
    monkeypatch.setattr(survey, "SURVEY_SECONDS", 3)
    items = np.stack([in_turns(band(GAINS, 5)).sum(0), 9 * band(pan(0, 30, 80), 5, seed=1).sum(0)])
    settings = {"n_sources": 3, "overrides": ["block_seconds=1.7", "dtype=float64", "lgm.iterations=3"]}
    together = torchsep.separate(items, RATE, "lgm", **settings)
    monkeypatch.setattr("torchsep.runtime.workers.WORKERS", 1)
    for index, item in enumerate(items):
        torch.testing.assert_close(together.images[index], torchsep.separate(item, RATE, "lgm", **settings).images)


@pytest.mark.parametrize(("method", "given"), [("ild-ipd", {}), ("lgm", {"mixing": GAINS}), ("melody", {})])
def test_a_batch_in_groups_equals_one_group(method, given, two_threads, monkeypatch):
    items = np.stack([band(GAINS, 1, seed=seed % 2).sum(0) * seed for seed in range(3)])
    overrides = ["dtype=float64", *["ild-ipd.iterations=11", "ild-ipd.guided_iterations=1"] * (method == "ild-ipd")]
    one = torchsep.separate(items, RATE, method, overrides=overrides, **given)
    monkeypatch.setattr("torchsep.pipeline.schedule.CPU_GROUP_VALUES", 1)
    groups = torchsep.separate(items, RATE, method, overrides=overrides, **given)
    for name in ("images", "variance", "mixing", "pans", "log_likelihoods", "vocal_scores", "activity"):
        torch.testing.assert_close(getattr(groups, name), getattr(one, name), rtol=1e-5, atol=1e-5)
    assert groups.models.keys() == one.models.keys()
    for key in one.models:
        map_tensors(partial(torch.testing.assert_close, rtol=1e-4, atol=1e-4), groups.models[key], one.models[key])
    assert (groups.names, groups.spans, groups.vocal_spans) == (one.names, one.spans, one.vocal_spans)


def test_workers_run_only_a_little_ahead_and_stop_with_their_reader(two_threads):
    taken, stopped = [], threading.Event()

    def tasks():
        for number in range(100):
            taken.append(number)
            yield torch.get_num_threads if number < 2 else lambda: stopped.wait(30)

    with worker_threads(torch.device("cpu")):
        results = in_order(tasks(), True, stopped.set)
        assert (next(results), next(results)) == (1, 1)
        results.close()
    assert stopped.is_set()
    assert len(taken) == 4
