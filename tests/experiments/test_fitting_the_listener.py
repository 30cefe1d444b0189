"""Rebuilding the classifier of recordings."""

from contextlib import closing

import numpy as np
from helpers import write_band, write_speech_and_noise

from torchsep.experiments.listening import rebuild, scenes
from torchsep.models.listening.classifier import CLASSES, Features
from torchsep.training.store import Store


def examples(count, seed):
    """Positions tell the last three classes apart, and only the sound tells a song from talk."""
    rng = np.random.default_rng(seed)
    for kind in rng.integers(len(CLASSES), size=count):
        positions = np.eye(4)[max(kind - 1, 0)] + rng.normal(0, 0.1, 4)
        features = Features(2.3, dict(enumerate(positions.tolist())), {"beat": rng.normal(kind == 0, 0.1)})
        yield rebuild.Labelled(features, CLASSES[kind], kind in (2, 3))


def test_the_fit_recovers_the_classes_and_doubts_without_the_sound(monkeypatch):
    monkeypatch.setattr(rebuild, "STEPS", 200)
    classifier, held_out = rebuild.fit([*examples(200, 0)]), [*examples(40, 1)]
    counts = np.array([*rebuild.confusion(classifier, held_out).rows.values()], int)
    assert counts.trace() == len(held_out)
    for example in held_out:
        opinion = classifier(example.features._replace(sound={}))
        assert (opinion.delayed > 0.5) == example.delayed
        assert (0.3 < opinion.probabilities[example.kind] < 0.7) == (example.kind in CLASSES[:2])


def test_scenes_of_every_class_are_measured_once(tmp_path, monkeypatch):
    write_band(tmp_path / "songs/train/band", 0)
    write_speech_and_noise(tmp_path / "speech/train")
    monkeypatch.setattr(scenes, "SECONDS", 2)
    with closing(Store(1 << 28)) as store:
        material = rebuild.gather(tmp_path, "train", 1, store)
        for index, kind in enumerate(CLASSES):
            monkeypatch.setattr(scenes, "SHARES", np.eye(len(CLASSES))[index])
            found = rebuild.measured(tmp_path / kind, "train", 2, lambda: material)
            assert [example.kind for example in found] == [kind] * 2
            assert np.isfinite([[*example.features.sound.values()] for example in found]).all()
            assert rebuild.measured(tmp_path / kind, "train", 2, None) == found
