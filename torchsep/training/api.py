"""`train`: from sound files to a model."""

import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch

from torchsep.audio.folders import audio_files
from torchsep.devices import exact_arithmetic, pick_device
from torchsep.errors import ConfigError, InputError
from torchsep.files.atomic import check_writable
from torchsep.progress import progress_bar
from torchsep.spectral.model import Model
from torchsep.training.checkpoints import Checkpoints
from torchsep.training.corpus import cut, survey
from torchsep.training.learners import CodebookLearner
from torchsep.training.loop import Job, fit_codebook
from torchsep.training.mask_net import MaskNetLearner, fit_mask_net
from torchsep.training.multitracks import find_multitracks
from torchsep.training.recipe import make_recipe
from torchsep.training.songs import SegmenterLearner, find_songs, fit_segmenter
from torchsep.training.team import join

PathLike = str | os.PathLike[str]


def train(
    paths: PathLike | Iterable[PathLike],
    model: PathLike = "auto",
    *,
    overrides: Sequence[str] = (),
    device: str | torch.device | None = None,
    checkpoint: PathLike | None = None,
) -> Model:
    """Learn what one source sounds like from recordings of it alone.

    Under `torchrun`, every process must make the same call. They share the audio, and all return the same model.

    Args:
        paths: Sound files and folders of them, at any rates, levels and channel counts. A file that cannot be read
            or is silent is logged as a warning and skipped.
        model: "auto", "gmm", "gsmm", "ar", "nmf", "song" (for the voice methods), or the path of a YAML file.
            "segmenter" learns instead from songs with label files, or from folders with a voice and a music stem.
            "mask-net", the network of the `voice` method, learns from a folder of stems for each song.
        overrides: Hydra overrides, as on the command line: `["model.states=64", "stft.length_ms=64"]`.
        device: "auto", "cpu", "cuda" or a `torch.device`. It outranks a `device=` override.
        checkpoint: A folder that is written to after every iteration. The same call resumes from it.

    Raises:
        InputError: No file can be used.
        ConfigError: The model or an option is unknown or out of range.
    """
    recipe = make_recipe(str(model), overrides)
    run, files = recipe.run, _files(paths)
    team = join(pick_device(run.device if device is None else str(device)))
    settings = json.loads(json.dumps(recipe.summary()))
    if any(other != (settings, len(files)) for other in team.collect((settings, len(files)))):
        raise ConfigError("the processes were given different files or settings; start each with the same command")
    recordings = survey(files, team)
    if checkpoint is not None:
        check_writable(Path(checkpoint))
    first, stft = recipe.codebooks[0]
    songs = find_songs(recordings) if isinstance(first, SegmenterLearner) else []
    multitracks = find_multitracks(recordings) if isinstance(first, MaskNetLearner) else []
    recordings = [recording for song in songs for recording in song.recordings] or recordings
    pieces = [] if songs or multitracks else cut(recordings)
    audio = [[recording.rate, recording.samples, recording.level] for recording in recordings]
    labels = [*(song.spans for song in songs), *([own.path.name for own in song.voices] for song in multitracks)]
    identity = json.dumps([settings, audio, labels, team.size])
    fingerprint = hashlib.sha256(identity.encode()).hexdigest()

    like = torch.empty(0, dtype=run.torch_dtype, device=team.device)
    units = len(range(team.rank, len(songs) + len(pieces), team.size)) + len(multitracks)
    steps = sum(units + learner.iterations for learner, _ in recipe.codebooks)
    bar = progress_bar(recipe.name, steps, run.progress if team.rank == 0 else False)
    with torch.no_grad(), exact_arithmetic(), bar as tick:

        def job(index: int) -> Job:
            saved = None if checkpoint is None else Checkpoints(Path(checkpoint), index, fingerprint, team)
            return Job(run.seed + index, like, run.memory_mb * 2**20, team, saved, tick)

        segmenter = weights = None
        if isinstance(first, SegmenterLearner):
            segmenter = fit_segmenter(first, songs, stft.at(run.sample_rate), run.sample_rate, job(0))
        if isinstance(first, MaskNetLearner):
            weights = fit_mask_net(first, multitracks, job(0))
        books = [
            fit_codebook(learner, pieces, options.at(run.sample_rate), run.sample_rate, job(index))
            for index, (learner, options) in enumerate(recipe.codebooks)
            if isinstance(learner, CodebookLearner)
        ]
    seconds = round(sum(recording.samples / recording.rate for recording in recordings), 3)
    facts = {"files": len(recordings), "skipped": len(files) - len(recordings), "seconds": seconds}
    return Model(_name(files), recipe.name, run.sample_rate, settings | facts, tuple(books), segmenter, weights)


def _files(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    try:
        listed = [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    except TypeError:
        raise InputError("train takes the paths of sound files or folders; write arrays to files first") from None
    if not listed:
        raise InputError("there is nothing to train on: the list of paths is empty")
    return list(dict.fromkeys(audio_files(listed, nested=True)))


def _name(files: Sequence[Path]) -> str:
    """The one file's name, or else that of the folder which holds them all."""
    if len(files) == 1:
        return files[0].stem
    return Path(os.path.commonpath([path.absolute() for path in files])).name or "source"
