"""`train`: from sound files or arrays to a model."""

import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep.io.arrays import as_numbers
from torchsep.io.atomic import check_writable
from torchsep.io.folders import audio_files
from torchsep.kernels import fused
from torchsep.kernels.constants import cpu_by_default
from torchsep.models.checks import Array
from torchsep.models.parts import Part
from torchsep.models.trained import Model, are_stem_names
from torchsep.pipeline.inputs import check_shape
from torchsep.runtime.devices import exact_arithmetic, pick_device
from torchsep.runtime.errors import ConfigError, InputError
from torchsep.runtime.progress import Callback, tracking
from torchsep.runtime.workers import torch_threads, worker_threads
from torchsep.training.checkpoints import Checkpoints
from torchsep.training.corpus import Corpus, Source, measure_all
from torchsep.training.decoded import Scratch
from torchsep.training.history import History, check_tensorboard
from torchsep.training.processes import Processes, join
from torchsep.training.recipe import Recipe, make_recipe
from torchsep.training.trainer import Training

PathLike = str | os.PathLike[str]


@cpu_by_default
def train(
    paths: PathLike | Array | Iterable[PathLike | Array],
    model: PathLike = "auto",
    *,
    sample_rate: float | None = None,
    overrides: Sequence[str] = (),
    device: str | torch.device | None = None,
    checkpoint: PathLike | None = None,
    progress: Callback | None = None,
) -> Model:
    """Learn what one source sounds like from recordings of it alone.

    Under `torchrun`, every process must make the same call. They share the audio, and all return the same model.

    Args:
        paths: Sound files, folders of them, and arrays shaped (sample,) or (channel, sample), at any levels. One that
            cannot be read or is silent is logged as a warning and skipped.
        model: "auto", "gmm", "gsmm", "ar", "nmf", "log-gmm", "ica", "gmm-windows", "gmm-wavelet", "dct", "nmf-mel",
            "nmf-sones", "song" (for the voice methods), a plugin's kind, or the path of a YAML file.
            "gmm-discriminant" and "nmf-regression" learn instead from a folder of each source.
            "segmenter" learns from songs with label files, or from folders with a voice and a music stem.
            "mask-net", the network of the `voice` method, and "four-stems" learn from a folder of stems for each song.
            "speech" learns from a folder named speech and a folder named noise.
        sample_rate: Of the arrays, in hertz. Files have their own, and the model's is the setting `sample_rate=`.
        overrides: Hydra overrides, as on the command line: `["model.states=64", "stft.length_ms=64"]`.
        device: "auto", "cpu", "cuda" or a `torch.device`. It outranks a `device=` override.
        checkpoint: A folder that is written to after every iteration, or on one GPU every ten seconds.
            The same call resumes from it.
        progress: Called with (done, total) after every step. Returning False cancels.

    Raises:
        InputError: No file can be used.
        ConfigError: The model or an option is unknown or out of range.
        CancelledError: `progress` returned False.
    """
    recipe = make_recipe(str(model), overrides)
    files = _sources(paths, sample_rate)
    if recipe.run.tensorboard is not None:
        check_tensorboard(recipe.run.tensorboard)
    processes = join(pick_device(recipe.run.device if device is None else str(device)))
    settings = json.loads(json.dumps(recipe.summary()))
    if any(other != (settings, len(files)) for other in processes.collect((settings, len(files)))):
        raise ConfigError("the processes were given different files or settings; start each with the same command")
    with closing(Scratch()) as scratch:
        with worker_threads(torch.device("cpu")):
            clips = measure_all(files, processes, round(sample_rate or 0), scratch)
        if checkpoint is not None:
            check_writable(Path(checkpoint))
        corpus = recipe.trainers[0][0].arrange(clips)  # several trainers are all of one source, and arrange it alike
        if not are_stem_names(corpus.stems):
            raise InputError(f"the stems {list(corpus.stems)} cannot be told apart; give each a name of its own")
        parts, histories = zip(*_fit_parts(recipe, corpus, processes, checkpoint, progress), strict=True)
    seconds = round(sum(clip.samples / clip.rate for clip in corpus.clips), 3)
    facts: dict[str, Any] = {"files": len(corpus.clips), "skipped": len(files) - len(corpus.clips), "seconds": seconds}
    facts |= {"histories": list(histories)}
    return Model(_name(files), recipe.name, recipe.run.sample_rate, settings | facts, parts, tuple(corpus.stems))


def _fit_parts(
    recipe: Recipe, corpus: Corpus, processes: Processes, checkpoint: PathLike | None, progress: Callback | None
) -> list[tuple[Part, list[float]]]:
    """Each with its curve."""
    run, audio = recipe.run, [[clip.rate, clip.samples, clip.level] for clip in corpus.clips]
    decisive = [recipe.summary(), audio, corpus.labels, processes.size]
    fingerprint = hashlib.sha256(json.dumps(decisive).encode()).hexdigest()
    like, parts = torch.empty(0, dtype=run.torch_dtype, device=processes.device), []
    steps = sum(trainer.steps(corpus, processes) for trainer, _ in recipe.trainers)
    # Pieces of one source's audio go to our own threads, where fused kernels take them.
    divides = recipe.trainers[0][0].of_one_source and bool(fused.forms_for(like))
    bar = tracking(recipe.name, steps, run.progress if processes.rank == 0 else False, progress)
    with torch.no_grad(), exact_arithmetic(), worker_threads(like.device), torch_threads(not divides), bar as tracked:
        for index, (trainer, stft) in enumerate(recipe.trainers):
            saved = None if checkpoint is None else Checkpoints(Path(checkpoint), index, fingerprint, processes)
            budget, logs = run.budget_bytes(like.device), None if processes.rank else run.tensorboard
            with closing(History(f"score/{index}.{trainer.kind}", logs)) as history:
                training = Training(run.seed + index, like, budget, processes, saved, tracked.tick, history)
                part = trainer.fit(corpus, stft.at(run.sample_rate), run.sample_rate, training)
            parts.append((part, history.stored()))
    return parts


def _sources(given: Any, sample_rate: Any) -> list[Source]:
    """Every sound file once, then the arrays as (channel, sample)."""
    if isinstance(given, str | os.PathLike | np.ndarray | Tensor) or not isinstance(given, Iterable):
        given = [given]
    if not (listed := list(given)):
        raise InputError("there is nothing to train on: the list of paths is empty")
    paths = [Path(item) for item in listed if isinstance(item, str | os.PathLike)]
    arrays = [_as_clip(item, sample_rate) for item in listed if not isinstance(item, str | os.PathLike)]
    if sample_rate is not None and not arrays:
        raise ConfigError(
            "sample_rate is that of arrays, and files have their own; for the model's, set the override sample_rate="
        )
    return [*dict.fromkeys(audio_files(paths, nested=True)), *arrays]


def _as_clip(array: Any, sample_rate: Any) -> Source:
    if (waveform := as_numbers(array, "each recording", finite=False)).ndim not in (1, 2) or waveform.is_complex():
        raise InputError(
            f"train takes paths, and real arrays shaped (sample,) or (channel, sample), not {tuple(waveform.shape)}"
        )
    if sample_rate is None:
        raise InputError("arrays have no rate of their own; give it, as in train([array], sample_rate=16000)")
    check_shape(waveform, sample_rate)
    return torch.atleast_2d(waveform).cpu().numpy()


def _name(sources: Sequence[Source]) -> str:
    """The one file's name, or else that of the folder which holds them all."""
    if len(files := [source for source in sources if isinstance(source, Path)]) < 2:
        return files[0].stem if files else "source"
    return Path(os.path.commonpath([path.absolute() for path in files])).name or "source"
