"""Every kind of training on the simulated card, against the CPU."""

import threading
from functools import partial

import numpy as np
import pytest
import simulated
import soundfile
from helpers import RATE, solo, song, write_band, write_corpus, write_speech_and_noise

import torchsep
from torchsep.config.catalogue import builtin
from torchsep.training import corpus, loop
from torchsep.training.network import trainer

SMALL = ["model.states=4", "model.iterations=3", f"sample_rate={RATE}"]
TINY = ["model.width=1", "model.depth=1", "model.iterations=2", "model.remixes=2", "model.crops=1", "model.batch=2"]
NETWORKS = {"mask-net": "songs", "four-stems": "band", "speech": "noisy-speech"}


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("audio")
    piano = write_corpus(root, "piano")
    soundfile.write(piano / "other.flac", 0.1 * np.stack([solo("piano", 3, 11_025)] * 2, -1), 11_025)
    (root / "songs/0").mkdir(parents=True)
    for name, stem in zip(("voice", "music"), song(0), strict=True):
        soundfile.write(root / f"songs/0/{name}.wav", stem.T, RATE, "FLOAT")
    write_band(root / "band/0", 0)
    write_speech_and_noise(root / "noisy-speech")
    return root


def tensors(model):
    return [{name: tensor.double() for name, tensor in part.stored()[1].items()} for part in model.parts]


def assert_near(found, wanted, tolerance):
    for ours, theirs in zip(tensors(found), tensors(wanted), strict=True):
        assert ours.keys() == theirs.keys()
        errors = {name: float((ours[name] - theirs[name]).norm() / theirs[name].norm()) for name in ours}
        assert not {name: error for name, error in errors.items() if error > tolerance}


@pytest.fixture
def iterations(monkeypatch):
    """Makes every iteration on a card check that it is all float32, and that the host does not wait for it."""
    checked = []

    def watch(card):
        def checking(step):
            def checked_step(*arguments):
                before = [card.where(event).copy() for event in ("float64", "waits")]
                result = step(*arguments)
                checked.append([card.where("float64") - before[0], card.where("waits") - before[1]])
                return result

            return checked_step

        monkeypatch.setattr(loop, "iterate", checking(loop.iterate))
        monkeypatch.setattr(trainer, "learn", checking(trainer.learn))

    yield watch
    assert checked
    assert not [places for both in checked for places in both if places]


@pytest.mark.parametrize("kind", sorted(builtin("model")))
def test_a_card_learns_what_the_cpu_does_without_float64_or_waiting(kind, folders, iterations):
    audio = folders / (NETWORKS | {"segmenter": "songs"}).get(kind, "piano")
    overrides = [*TINY, f"sample_rate={RATE}"] if kind in NETWORKS else SMALL
    learn, precise = partial(torchsep.train, audio, kind), [*overrides, "dtype=float64"]
    with simulated.cuda() as card:
        in_float64 = learn(overrides=precise, device="cuda")
        iterations(card)
        found = learn(overrides=overrides, device="cuda")
    assert_near(in_float64, learn(overrides=precise, device="cpu"), 1e-5)
    if kind not in NETWORKS:  # whose first steps follow the signs of gradients, however small
        assert_near(found, learn(overrides=overrides, device="cpu"), 0.01)
    assert not card.where("unordered sums")


@pytest.mark.parametrize("kind", ["gmm", "nmf"])
def test_a_small_card_spills_and_learns_the_same(kind, folders):
    settings = {"overrides": [*SMALL, "dtype=float64", "model.shifts=[0,1]"]}
    wanted = torchsep.train(folders / "piano", kind, device="cpu", **settings)
    with simulated.cuda(free_bytes=1 << 21) as card:
        assert_near(torchsep.train(folders / "piano", kind, device="cuda", **settings), wanted, 1e-6)
    assert any("store.py" in place for place in card.where("pinned uploads"))


def test_each_file_is_decoded_once_for_all_codebooks_and_reaches_the_card_pinned(folders, monkeypatch):
    opened, readers, open_audio, holding = [], set(), corpus.open_audio, corpus.Piece.holding
    monkeypatch.setattr(corpus, "open_audio", lambda path, **k: opened.append(path) or open_audio(path, **k))
    monkeypatch.setattr(corpus.Piece, "holding", lambda *a: readers.add(threading.current_thread()) or holding(*a))
    with simulated.cuda() as card:
        assert len(torchsep.train(folders / "piano", overrides=SMALL, device="cuda").parts) > 1
    assert sorted(opened) == sorted((folders / "piano").iterdir())
    assert readers
    assert threading.current_thread() not in readers
    assert any("frames.py" in place for place in card.where("pinned uploads"))


@pytest.mark.parametrize("kind", ["gmm", "gsmm", "nmf"])
def test_training_takes_few_launches(kind):
    """An eighth of 27 minutes, on an eighth of 8 GB, makes as many batches."""
    clips = [solo("piano", 1, 16_000)[start : start + 81_000] for start in range(0, 40_000, 1000)]
    with simulated.cuda(free_bytes=1 << 30) as card:
        torchsep.train(clips, kind, sample_rate=16_000, device="cuda")
    assert card.total("launches") <= 2500
