"""Training the vocal/non-vocal segmenter (Ozerov 2007, section V-A), from labelled songs or from stems."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchsep.io.labels.files import LabelFile
from torchsep.io.names import ACCOMPANIMENTS
from torchsep.kernels.parallel import spread_lazily
from torchsep.kernels.signal.channels import downmix
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.spectral.kmeans import kmeans
from torchsep.kernels.voice import gaussians
from torchsep.models import activity
from torchsep.models.gmm import KMEANS_ITERATIONS, KMEANS_RESTARTS
from torchsep.models.voice.segmenter import Segmenter, mfcc_features
from torchsep.models.voice.stems import VOICE_AND_MUSIC
from torchsep.runtime.errors import InputError
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import count_option, option
from torchsep.training import loop
from torchsep.training.checkpoints import Tensors
from torchsep.training.corpus import Clip, Corpus
from torchsep.training.frames import Frames
from torchsep.training.loop import FrameBatch, Learner, scored
from torchsep.training.trainer import Training

VOICE_NAMES, MUSIC_NAMES = ("voice", "vocals"), ("music", *ACCOMPANIMENTS)
LABEL_SUFFIXES = (".txt", ".csv", ".lab", ".srt", ".vtt", ".TextGrid", ".rttm", ".ctm")
# A voice stem counts as singing wherever a tenth of a second is within 20 dB of its mean power.
STEP_SECONDS, SUNG_POWER = 0.1, 0.01
PARAMETERS = ("weights", "means", "variances")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LabelledSong:
    """A clip with its spans, or a voice stem and then a music stem."""

    clips: tuple[Clip, ...]
    spans: list[tuple[float, float]] | None = None

    def features(self, stft: Stft, sample_rate: int, like: Tensor) -> Tensor:
        """(frame, 40): the 39 features, then 1 for a vocal frame and 0 for another."""
        waves = [downmix(torch.from_numpy(clip.read(0, clip.samples).astype(np.float64))) for clip in self.clips]
        rate, samples = self.clips[0].rate, min(map(len, waves))
        sung = sung_spans(waves[0].numpy(), rate) if self.spans is None else self.spans
        mixture = torch.stack([wave[:samples] for wave in waves]).sum(0)
        features, stretched = mfcc_features(
            (mixture / mixture.abs().max().clamp_min(1e-300)).to(like), rate, stft, sample_rate
        )
        ticks = torch.from_numpy(activity.to_ticks(sung, activity.count_ticks(samples, rate))).to(like)
        return torch.cat(
            [features, activity.ticks_to_frames(ticks, stretched, rate, len(features)).round().unsqueeze(-1)], -1
        )


def sung_spans(voice: NDArray[np.floating], rate: float) -> activity.Spans:
    """Where a clean voice (sample,) sings."""
    step = round(STEP_SECONDS * rate)
    powers = np.pad(voice, (0, -len(voice) % step), "edge").reshape(-1, step).var(1)
    return activity.to_spans(
        np.repeat(powers > SUNG_POWER * powers.mean(), round(STEP_SECONDS * activity.TICKS_PER_SECOND))
    )


def find_songs(clips: Sequence[Clip]) -> list[LabelledSong]:
    """Pair stems that share a folder, and songs with the label files of their names. The rest is reported."""
    by_name = {(clip.path.parent, clip.path.stem.lower().replace("_", " ")): clip for clip in clips}

    def stem(folder: Path, names: Sequence[str]) -> Clip | None:
        return next((by_name[folder, name] for name in names if (folder, name) in by_name), None)

    songs = []
    for clip in clips:
        path = clip.path
        voice, music = stem(path.parent, VOICE_NAMES), stem(path.parent, MUSIC_NAMES)
        try:
            if voice and music and clip in (voice, music):
                if voice.rate != music.rate:
                    raise InputError(f"{path} and the other stem of its song differ in sample rate")
                songs += [LabelledSong((voice, music))] * (clip is voice)
            elif labels := [file for suffix in LABEL_SUFFIXES if (file := path.with_suffix(suffix)).is_file()]:
                songs.append(LabelledSong((clip,), LabelFile.read(labels[0], path.stem).sung().spans))
            else:
                raise InputError(f"{path} has no {path.stem}.txt of labels, and is not one of a voice and a music stem")
        except InputError as error:
            log.warning("skipped: %s", error)
    if not songs:
        raise InputError("a segmenter needs songs with label files, or folders that hold a voice and a music stem")
    return songs


@dataclass(frozen=True)
class SegmenterLearner(Learner):
    """EM from K-means for both classes at once."""

    kind = "segmenter"

    states: int = option(32, low=1, high=1024)
    iterations: int = count_option(50)

    def arrange(self, clips: Sequence[Clip]) -> Corpus:
        songs = find_songs(clips)
        return Corpus([clip for song in songs for clip in song.clips], VOICE_AND_MUSIC, songs, [x.spans for x in songs])

    def fit(self, corpus: Corpus, stft: Stft, sample_rate: int, training: Training) -> Segmenter:
        def read(number: int) -> Frames:
            return Frames.of(corpus.units[number].features(stft, sample_rate, training.like), number)

        def reading() -> Iterator[Frames]:
            for frames in spread_lazily(read, training.processes.share(corpus.units)):
                yield frames
                training.tick()

        return Segmenter(stft, **loop.fit(self, reading(), training))

    def start(self, sample: Tensor, fitting: Fitting) -> Tensors:
        classes = []
        for name, label in (("vocal", 1), ("non-vocal", 0)):
            if not len(frames := sample[sample[:, -1] == label, :-1]):
                raise InputError(f"the songs have next to no {name} frames; a segmenter needs both kinds")
            members = kmeans(frames, fitting.uniform(self.states, KMEANS_RESTARTS, like=frames), KMEANS_ITERATIONS)
            classes.append(gaussians.maximise(*gaussians.moments(frames, members.mT)))
        return dict(zip(PARAMETERS, map(torch.stack, zip(*classes, strict=True)), strict=True))

    def gather(self, batch: FrameBatch, parameters: Tensors) -> tuple[Tensors, None]:
        values, vocal = batch.features[:, :-1], batch.features[:, -1:]
        responsibilities, scores = gaussians.expect(values, *(parameters[name] for name in PARAMETERS))
        classes = torch.stack([vocal, 1 - vocal])
        sums, own = gaussians.moments(values, responsibilities * classes), (scores * classes.squeeze(-1)).sum(0)
        return dict(zip(("counts", "sums", "squares"), sums, strict=True)) | scored(own, values.shape[-1]), None

    def update(self, parameters: Tensors, sums: Tensors) -> Tensors:
        return dict(zip(PARAMETERS, gaussians.maximise(**sums), strict=True))
