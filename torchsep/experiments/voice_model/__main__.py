"""Rebuild the mask network that ships with torchsep, and score it on whole songs that were held out.

DATA is laid out as for `torchsep.experiments.default_models`, with multitracks/ too. WORK gets the corpus and the
checkpoints, and the same command resumes from them. It needs the `rebuild` extra and some of Debian's packages.
"""

import argparse
import logging
from collections import defaultdict
from pathlib import Path

import numpy as np

from torchsep.api import separate
from torchsep.experiments.default_models import write_credits
from torchsep.experiments.voice_model import corpus
from torchsep.io.reading import read_audio
from torchsep.models.trained import Model
from torchsep.training.api import train

MEMORY_MB = 4000


def rebuild(data: Path, work: Path, output: Path) -> None:
    corpus.build(data, work)
    overrides = [f"memory_mb={MEMORY_MB}"]
    model = train(work / corpus.TRAIN, "mask-net", overrides=overrides, checkpoint=work / "checkpoint")
    model.save(output / "mask-net.safetensors")
    write_credits(data, output)
    for name, (score, halved) in validate(model, work / corpus.HELD_OUT).items():
        print(f"held out, {name}: SDR of the voice {score:.2f} dB, where half the mixture scores {halved:.2f} dB")


def validate(model: Model, folder: Path) -> dict[str, list[float]]:
    """The voice's SDR, and that of half the mixture, for each real song and for the synthesised ones together."""
    scores = defaultdict(list)
    for song in sorted(folder.iterdir()):
        stems = {path.stem: read_audio(path)[0] for path in song.iterdir()}
        voice, mixture = stems["vocals"], np.sum(list(stems.values()), axis=0)
        found = separate(mixture, corpus.RATE, "voice", models=[model]).images[0].cpu().numpy()
        errors = np.array([np.square(voice - estimate).sum() for estimate in (found, mixture / 2)])
        scores[song.name.partition("-")[0]].append(10 * np.log10(np.square(voice).sum() / errors))
    return {name: np.mean(values, axis=0).tolist() for name, values in scores.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for argument in ("data", "work", "output"):
        parser.add_argument(argument, type=Path, metavar=argument.upper())
    logging.basicConfig(format="%(message)s")
    logging.getLogger("torchsep.training").setLevel(logging.DEBUG)
    rebuild(**vars(parser.parse_args()))
