"""Rebuild the classifier that tells `auto` what a recording is, and print its confusion matrix on held-out scenes.

DATA and WORK are those of `python -m torchsep.experiments.networks`, whose corpora this plays. WORK also keeps each
scene's features, so a run that was stopped carries on. Delete WORK/listening after a network has changed.
"""

import argparse
import json
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import safetensors.torch
import torch
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from torchsep.experiments.listening import places
from torchsep.experiments.listening.scenes import Sounds, play
from torchsep.experiments.networks import song_corpus, speech_corpus
from torchsep.experiments.networks.folders import HELD_OUT, TRAIN
from torchsep.experiments.summary import Table
from torchsep.io.atomic import replacing
from torchsep.io.folders import audio_files
from torchsep.models.listening.classifier import CLASSES, Classifier, Features
from torchsep.pipeline.listening import least_harmful
from torchsep.pretrained import LISTENING
from torchsep.training.corpus import Clip, measure_all
from torchsep.training.network import tracks
from torchsep.training.network.excerpts import Excerpts
from torchsep.training.processes import Processes
from torchsep.training.store import Store

SCENES, SCENES_PER_ROOM, MEMORY_BYTES = {TRAIN: 3000, HELD_OUT: 400}, 24, 2 << 30
# Noise on the standardised features stands for all that real recordings differ in from these scenes.
HIDDEN, STEPS, RATE_OF_LEARNING, DECAY, NOISE = 48, 1500, 0.01, 0.1, 0.6


class Labelled(NamedTuple):
    features: Features
    kind: str
    delayed: bool


def gather(work: Path, part: str, scenes: int, store: Store) -> Sounds:
    def clips(folder: Path) -> list[Clip]:
        files = [path for path in audio_files([folder], nested=True) if path.parent.name != "music"]
        return measure_all(files, Processes(torch.device("cpu")))

    rng, rooms = np.random.default_rng(list(SCENES).index(part)), max(2, scenes // SCENES_PER_ROOM)
    songs = tracks.find_songs(clips(work / "songs" / part), ("voice", "drums", "bass", "other"))
    speech = tracks.find_speech(clips(work / "speech" / part), ("voice", "background"))
    excerpts = (Excerpts(takes, store, lambda: None) for takes in (songs, speech))
    return Sounds(*excerpts, places.before_arrays(rooms, rng), places.at_close_microphones(rooms // 3 + 1, rng))  # type: ignore[call-arg, arg-type]


def measured(folder: Path, part: str, scenes: int, material: Callable[[], Sounds]) -> list[Labelled]:
    paths = [folder / f"{part}-{seed}.json" for seed in range(scenes)]
    sounds = None
    for seed, path in enumerate(paths):
        if not path.exists():
            sounds = sounds or material()
            waveform, rate, *labels = play(sounds, np.random.default_rng([list(SCENES).index(part), seed]))
            with replacing(path) as file:
                features = Features.of_positions(waveform, rate).with_sound(waveform, rate)
                file.write(json.dumps([features, *labels]).encode())
    stored = (json.loads(path.read_text("utf-8")) for path in paths)
    return [Labelled(Features(*features), *labels) for features, *labels in stored]


def fit(examples: Sequence[Labelled]) -> Classifier:
    """Each scene with positions also counts without its sound, as `auto` first hears it."""
    tensors, generator = dict[str, torch.Tensor](), torch.Generator().manual_seed(0)
    for name in ("positions", "sound"):
        values = torch.tensor([[*found.values()] for x in examples if (found := getattr(x.features, name))])
        tensors |= {f"{name}.mean": values.mean(0), f"{name}.deviation": values.std(0).clamp_min(1e-3)}
    examples = [
        *examples,
        *(x._replace(features=x.features._replace(sound={})) for x in examples if x.features.positions),
    ]
    classifier = Classifier(tensors)
    inputs = torch.stack([classifier.inputs(x.features) for x in examples])
    kinds = torch.tensor([CLASSES.index(x.kind) for x in examples])
    delayed, noisy = torch.tensor([float(x.delayed) for x in examples]), (inputs != 0) & (inputs != 1)
    learned = {}
    for name, shape in (("hidden", (inputs.shape[1], HIDDEN)), ("output", (HIDDEN, len(CLASSES) + 1))):
        learned[f"{name}.weight"] = (torch.randn(shape, generator=generator) / shape[0] ** 0.5).requires_grad_()
        learned[f"{name}.bias"] = torch.zeros(shape[1], requires_grad=True)
    tensors |= learned
    optimiser = torch.optim.AdamW(learned.values(), RATE_OF_LEARNING, weight_decay=DECAY)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        rows = torch.randint(len(inputs), (512,), generator=generator)
        logits = classifier.logits(
            inputs[rows] + NOISE * noisy[rows] * torch.randn(inputs[rows].shape, generator=generator)
        )
        loss = cross_entropy(logits[:, :-1], kinds[rows], label_smoothing=0.005)
        optimiser.zero_grad()
        (loss + binary_cross_entropy_with_logits(logits[:, -1], delayed[rows])).backward()
        optimiser.step()
        schedule.step()
    return Classifier({name: tensor.detach() for name, tensor in tensors.items()})


def confusion(classifier: Classifier, examples: Sequence[Labelled]) -> Table:
    counts = Counter((x.kind, least_harmful(classifier(x.features).probabilities)) for x in examples)
    rows = {truth: [str(counts[truth, choice]) for choice in CLASSES] for truth in CLASSES}
    return Table("held-out scenes", ["it is", *(f"taken for {kind}" for kind in CLASSES)], rows)


def rebuild(data: Path, work: Path, output: Path) -> None:
    song_corpus.build(data, work / "songs")
    speech_corpus.build(data, work / "speech")
    examples = {}
    for part, scenes in SCENES.items():
        with torch.no_grad(), closing(Store(MEMORY_BYTES)) as store:
            examples[part] = measured(work / "listening", part, scenes, lambda: gather(work, part, scenes, store))  # noqa: B023
    classifier = fit(examples[TRAIN])
    print(confusion(classifier, examples[HELD_OUT]).lines())
    with replacing(output / f"{LISTENING}.safetensors") as file:
        file.write(safetensors.torch.save(dict(classifier.tensors)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for argument in ("data", "work", "output"):
        parser.add_argument(argument, type=Path, metavar=argument.upper())
    rebuild(**vars(parser.parse_args()))
