"""Rebuild networks that ship with torchsep, and score them on recordings that were held out.

DATA holds train/, multitracks/, corpus/ and a manifest.tsv of licences. WORK gets the corpora, the checkpoints and each
stage's network, and the same command resumes from them. It needs the `rebuild` extra and some of Debian's packages.
"""

import argparse
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from torchsep.experiments.default_models import write_credits
from torchsep.experiments.networks import song_corpus, speech_corpus, validation
from torchsep.experiments.networks.folders import HELD_OUT, TRAIN
from torchsep.models.network.weights import MaskNetWeights
from torchsep.models.trained import Model, load_model
from torchsep.pretrained import NETWORKS
from torchsep.training.api import train

MEMORY_MB = 4000


class Material(NamedTuple):
    folder: str
    build: Callable[[Path, Path], None]
    validate: Callable[[Model, Path], validation.Scores]


class Stage(NamedTuple):
    """One run of `torchsep train`."""

    material: Material
    model: str
    iterations: int
    start: str | None = None  # the stage whose network it goes on from
    learning_rate: float = 0.008
    crops: int = 3
    batch: int = 3
    parts: tuple[str, ...] = (TRAIN,)
    kept: float = 0  # the share of its first weights that it ends with, so that it forgets less (Wortsman et al. 2022)


SONGS = Material("songs", song_corpus.build, validation.on_songs)
SPEECH = Material("speech", speech_corpus.build, validation.on_speech)
STAGES = {
    "speech-1": Stage(SPEECH, "speech", 170),
    "speech-2": Stage(SPEECH, "speech", 26, "speech-1", 0.002),
    "speech": Stage(SPEECH, "speech", 170, "speech-2", 0.005, crops=4),
    "band": Stage(SONGS, "four-stems", 150, batch=2),
    "song-1": Stage(SONGS, "mask-net", 240, batch=2),
    "song": Stage(SONGS, "mask-net", 32, "song-1", 0.0015, batch=2, parts=(TRAIN, song_corpus.BALLADS), kept=0.5),
}


def trained(name: str, data: Path, work: Path, overrides: Sequence[str]) -> Path:
    """The file of a stage's network, which is trained unless it is there."""
    stage, path = STAGES[name], work / f"{name}.safetensors"
    stage.material.build(data, corpus := work / stage.material.folder)
    if not path.exists():
        settings = [f"model.{key}={getattr(stage, key)}" for key in ("iterations", "learning_rate", "crops", "batch")]
        if stage.start:  # with another seed, so that it hears new scenes
            before = trained(stage.start, data, work, overrides)
            settings += [f"model.start='{before}'", f"seed={list(STAGES).index(name)}"]
        settings += [f"memory_mb={MEMORY_MB}", *overrides]
        folders = [corpus / part for part in stage.parts]
        train(folders, stage.model, overrides=settings, checkpoint=work / f"{name}.checkpoint").save(path)
    return path


def finished(name: str, data: Path, work: Path, overrides: Sequence[str]) -> Model:
    stage, model = STAGES[name], load_model(trained(name, data, work, overrides))
    if stage.start and stage.kept:
        first = load_model(trained(stage.start, data, work, overrides)).part(MaskNetWeights).weights
        weights = model.part(MaskNetWeights).weights
        weights |= {key: value.lerp(first[key], stage.kept) for key, value in weights.items()}
    return model


def rebuild(data: Path, work: Path, output: Path, only: Sequence[str], overrides: Sequence[str] = ()) -> None:
    for name in only:
        model, material = finished(name, data, work, overrides), STAGES[name].material
        model.save(output / f"{NETWORKS[name]}.safetensors")
        for row, (score, untouched) in material.validate(model, work / material.folder / HELD_OUT).items():
            print(f"{name}, held out, {row}: SDR {score:.2f} dB, where doing nothing scores {untouched:.2f} dB")
    write_credits(data, output)


def main(usual: Sequence[str] = tuple(NETWORKS)) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for argument in ("data", "work", "output"):
        parser.add_argument(argument, type=Path, metavar=argument.upper())
    parser.add_argument("--only", nargs="+", choices=NETWORKS, default=usual)
    parser.add_argument("--overrides", nargs="+", default=(), metavar="KEY=VALUE", help="such as model.bfloat16=true")
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("torchsep.training").setLevel(logging.DEBUG)
    rebuild(**vars(parser.parse_args()))
