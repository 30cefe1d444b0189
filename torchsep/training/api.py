"""`train`: from sound files or arrays to a model."""

import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep.io.arrays import as_numbers
from torchsep.io.atomic import check_writable
from torchsep.io.folders import audio_files
from torchsep.kernels import fused
from torchsep.models.checks import Array
from torchsep.models.trained import Model
from torchsep.models.voice.mask_net import MaskNetWeights
from torchsep.pipeline.inputs import check_shape
from torchsep.runtime.devices import exact_arithmetic, pick_device
from torchsep.runtime.errors import ConfigError, InputError
from torchsep.runtime.progress import Callback, tracking
from torchsep.runtime.workers import own_threads, torch_threads
from torchsep.training.checkpoints import Checkpoints
from torchsep.training.corpus import Source, cut, measure_all
from torchsep.training.learners import CodebookLearner
from torchsep.training.loop import Training, fit_codebook
from torchsep.training.mask_net import MaskNetLearner, fit_mask_net
from torchsep.training.multitracks import find_multitracks
from torchsep.training.processes import join
from torchsep.training.recipe import make_recipe
from torchsep.training.segmenter import SegmenterLearner, find_songs, fit_segmenter

PathLike = str | os.PathLike[str]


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
        model: "auto", "gmm", "gsmm", "ar", "nmf", "log-gmm", "ica", "gmm-windows", "gmm-wavelet", "song" (for the
            voice methods), or the path of a YAML file.
            "segmenter" learns instead from songs with label files, or from folders with a voice and a music stem.
            "mask-net", the network of the `voice` method, learns from a folder of stems for each song.
        sample_rate: Of the arrays, in hertz. Files have their own, and the model's is the setting `sample_rate=`.
        overrides: Hydra overrides, as on the command line: `["model.states=64", "stft.length_ms=64"]`.
        device: "auto", "cpu", "cuda" or a `torch.device`. It outranks a `device=` override.
        checkpoint: A folder that is written to after every iteration. The same call resumes from it.
        progress: Called with (done, total) after every step. Returning False cancels.

    Raises:
        InputError: No file can be used.
        ConfigError: The model or an option is unknown or out of range.
        CancelledError: `progress` returned False.
    """
    recipe = make_recipe(str(model), overrides)
    run, files = recipe.run, _sources(paths, sample_rate)
    processes = join(pick_device(run.device if device is None else str(device)))
    settings = json.loads(json.dumps(recipe.summary()))
    if any(other != (settings, len(files)) for other in processes.collect((settings, len(files)))):
        raise ConfigError("the processes were given different files or settings; start each with the same command")
    with own_threads(processes.device):
        clips = measure_all(files, processes, round(sample_rate or 0))
    if checkpoint is not None:
        check_writable(Path(checkpoint))
    first, stft = recipe.codebooks[0]
    songs = find_songs(clips) if isinstance(first, SegmenterLearner) else []
    multitracks = find_multitracks(clips) if isinstance(first, MaskNetLearner) else []
    clips = [clip for song in songs for clip in song.clips] or clips
    pieces = [] if songs or multitracks else cut(clips)
    audio = [[clip.rate, clip.samples, clip.level] for clip in clips]
    labels = [*(song.spans for song in songs), *([own.path.name for own in song.voices] for song in multitracks)]
    identity = json.dumps([settings, audio, labels, processes.size])
    fingerprint = hashlib.sha256(identity.encode()).hexdigest()

    like = torch.empty(0, dtype=run.torch_dtype, device=processes.device)
    units = len(range(processes.rank, len(songs) + len(pieces), processes.size)) + len(multitracks)
    steps = sum(units + learner.iterations for learner, _ in recipe.codebooks)
    divides = bool(pieces and fused.forms_for(like))  # into pieces of audio
    bar = tracking(recipe.name, steps, run.progress if processes.rank == 0 else False, progress)
    with torch.no_grad(), exact_arithmetic(), own_threads(like.device), torch_threads(not divides), bar as tracked:

        def context(index: int) -> Training:
            saved = None if checkpoint is None else Checkpoints(Path(checkpoint), index, fingerprint, processes)
            return Training(run.seed + index, like, run.memory_mb * 2**20, processes, saved, tracked.tick)

        segmenter = weights = None
        if isinstance(first, SegmenterLearner):
            segmenter = fit_segmenter(first, songs, stft.at(run.sample_rate), run.sample_rate, context(0))
        if isinstance(first, MaskNetLearner):
            weights = fit_mask_net(first, multitracks, context(0))
        books = [
            fit_codebook(learner, pieces, options.at(run.sample_rate), run.sample_rate, context(index))
            for index, (learner, options) in enumerate(recipe.codebooks)
            if isinstance(learner, CodebookLearner)
        ]
    parts = (*books, *filter(None, [segmenter, MaskNetWeights(weights) if weights else None]))
    seconds = round(sum(clip.samples / clip.rate for clip in clips), 3)
    facts = {"files": len(clips), "skipped": len(files) - len(clips), "seconds": seconds}
    return Model(
        _name(files), recipe.name, run.sample_rate, settings | facts, parts, () if books else ("voice", "music")
    )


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
