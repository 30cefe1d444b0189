"""Scoring a network on the songs, talkers and noises that it never heard, beside what doing nothing scores."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from torchsep.api import separate
from torchsep.experiments.instruments import Wave
from torchsep.experiments.networks.folders import RATE, SPEECH_RATE, at_rate, read
from torchsep.io.folders import audio_files
from torchsep.metrics.ratios import image_sdr
from torchsep.models.trained import Model

SPEECH_SECONDS, SONG_SECONDS, BALANCES_DB = 6, 60, (0, 5, 10, 15)
Scores = dict[str, list[float]]


def noisy_speech(folder: Path) -> Iterator[tuple[int, Wave, Wave]]:
    """The speech against the noise in decibels, and both as (1, sample) at 16 kHz."""
    talkers, noises = (
        [read(path, SPEECH_RATE)[0][:1] for path in audio_files([folder / kind])] for kind in ("speech", "noise")
    )
    samples = SPEECH_SECONDS * SPEECH_RATE
    for index, balance in enumerate(np.repeat(BALANCES_DB, len(noises)).tolist()):
        speech, noise = talkers[index % len(talkers)][:, :samples], np.resize(noises[index % len(noises)], (1, samples))
        yield balance, speech / speech.std(), noise / noise.std() * 10 ** (-balance / 20)


def on_speech(model: Model, folder: Path) -> Scores:
    """The voice's SDR, and the mixture's, at each balance."""
    scores = defaultdict(list)
    for balance, speech, noise in noisy_speech(folder):
        found = separate(speech + noise, SPEECH_RATE, "speech", models=[model]).images[0].cpu().numpy()
        scores[f"speech at {balance} dB"].append([_sdr(speech, found), _sdr(speech, speech + noise)])
    return {name: np.mean(values, axis=0).tolist() for name, values in scores.items()}


def on_songs(model: Model, folder: Path) -> Scores:
    """Each stem's SDR, and that of an equal share of the mixture, for each real song and all synthesised ones."""
    scores = defaultdict(list)
    for song in sorted(folder.iterdir()):
        truth = dict.fromkeys(model.stems, np.zeros((2, 1)))
        for path in song.iterdir():
            wave, rate = read(path)
            start, stem = max(0, wave.shape[-1] // rate - SONG_SECONDS) // 2, path.stem.replace("vocals", "voice")
            wave = at_rate(wave[:, start * rate : (start + SONG_SECONDS) * rate], rate, RATE)
            truth[stem if stem in truth else model.stems[-1]] = truth.get(stem, truth[model.stems[-1]]) + wave
        mixture = sum(truth.values(), np.zeros((2, 1)))
        found = separate(mixture, RATE, "mask-net", models=[model]).images.cpu().numpy()
        for (stem, wave), image in zip(truth.items(), found, strict=True):
            if wave.any():
                both = [_sdr(wave, image), _sdr(wave, mixture / len(truth))]
                scores[f"{song.name.partition('-')[0]}, {stem}"].append(both)
    return {name: np.mean(values, axis=0).tolist() for name, values in scores.items()}


def _sdr(truth: Wave, estimate: Wave) -> float:
    return float(image_sdr(torch.from_numpy(truth), torch.from_numpy(estimate)))
