"""Rebuild networks that ship with torchsep, and score them on recordings that were held out.

DATA holds train/, multitracks/, corpus/ and a manifest.tsv of licences. WORK gets the corpora, the checkpoints and each
stage's network, and the same command resumes from them. It needs the `rebuild` extra and some of Debian's packages.
"""

import argparse
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from torchsep.experiments.default_models import write_credits
from torchsep.experiments.networks import song_corpus, speech_corpus, validation
from torchsep.experiments.networks.folders import HELD_OUT, TRAIN
from torchsep.models.network.cues import CUES
from torchsep.models.trained import Model, load_model
from torchsep.pretrained import NETWORKS
from torchsep.training.api import train

MEMORY_MB = 4000


class Material(NamedTuple):
    folder: str
    build: Callable[[Path, Path], None]
    validate: Callable[[Model, Path], validation.Scores]


class Stage(NamedTuple):
    """One run of `torchsep train`. A later stage has another seed, so that it hears new scenes."""

    material: Material
    model: str
    options: Mapping[str, object]
    start: str | None = None  # the stage whose network it goes on from
    seed: int = 0
    parts: tuple[str, ...] = (TRAIN,)


SONGS = Material("songs", song_corpus.build, validation.on_songs)
SPEECH = Material("speech", speech_corpus.build, validation.on_speech)
WITH_BALLADS = TRAIN, song_corpus.BALLADS
# The last stage of speech weighs quiet sounds most, as the ear does.
POLISH = {"iterations": 110, "learning_rate": 0.0012, "batch": 4, "compressed_share": 0.95}
STAGES = {
    "speech-1": Stage(SPEECH, "speech", {"iterations": 170}),
    "speech-2": Stage(SPEECH, "speech", {"iterations": 26, "learning_rate": 0.002}, "speech-1", 1),
    "speech-3": Stage(SPEECH, "speech", {"iterations": 170, "learning_rate": 0.005, "crops": 4}, "speech-2", 2),
    "speech-4": Stage(SPEECH, "speech", {"iterations": 330, "learning_rate": 0.004, "crops": 4}, "speech-3", 6),
    "speech": Stage(SPEECH, "speech", POLISH, "speech-4", 7),
    "band": Stage(SONGS, "four-stems", {"iterations": 150, "batch": 2}),
    "song-1": Stage(SONGS, "mask-net", {"iterations": 240, "batch": 2, "cues": f"[{','.join(CUES)}]"}),
    "song-2": Stage(
        SONGS, "mask-net", {"iterations": 210, "learning_rate": 0.004, "batch": 2}, "song-1", 5, WITH_BALLADS
    ),
    "song": Stage(SONGS, "mask-net", {"iterations": 50, "learning_rate": 0.001, "batch": 4}, "song-2", 8, WITH_BALLADS),
}


def trained(name: str, data: Path, work: Path, overrides: Sequence[str]) -> Path:
    """The file of a stage's network, which is trained unless it is there."""
    stage, path = STAGES[name], work / f"{name}.safetensors"
    stage.material.build(data, corpus := work / stage.material.folder)
    if not path.exists():
        settings = [f"model.{key}={value}" for key, value in stage.options.items()]
        settings += [f"model.start='{trained(stage.start, data, work, overrides)}'"] if stage.start else []
        settings += [f"seed={stage.seed}", f"memory_mb={MEMORY_MB}", *overrides]
        folders = [corpus / part for part in stage.parts]
        train(folders, stage.model, overrides=settings, checkpoint=work / f"{name}.checkpoint").save(path)
    return path


def rebuild(data: Path, work: Path, output: Path, only: Sequence[str], overrides: Sequence[str] = ()) -> None:
    for name in only:
        model, material = load_model(trained(name, data, work, overrides)), STAGES[name].material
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
