"""`torchsep evaluate`"""

import json
import math
from argparse import Namespace
from pathlib import Path

import torch
from torch import Tensor

from torchsep.cli.padding import without_padding
from torchsep.cli.status import DONE
from torchsep.cli.tables import print_table
from torchsep.io.arrays import as_numbers
from torchsep.io.folders import audio_files
from torchsep.io.reading import read_audio
from torchsep.metrics import bss_eval_images, bss_eval_sources, nsdr, perceptual, si_sdr
from torchsep.runtime.errors import ConfigError, InputError

# JSON has no infinity. This is beyond anything that float64 can measure.
JSON_LIMIT_DB = 400.0
# Longer sound is seldom a sentence, and scoring it as speech is slow.
SPEECH_SECONDS = 60


def run(arguments: Namespace) -> int:
    references, estimates = (_sources(paths, arguments.mixture) for paths in (arguments.reference, arguments.estimate))
    if len(references) != len(estimates) or not references:
        raise ConfigError(f"{len(references)} references but {len(estimates)} estimates; give one estimate for each")
    count = len(references)
    if arguments.speech and len(perceptual.available()) < len(perceptual.SCORES):
        raise ConfigError(f"--speech needs two more libraries; {perceptual.INSTALL}")
    signals, rate = _read_alike([*references, *estimates, *([arguments.mixture] if arguments.mixture else [])], count)
    truth, guess = signals[:count], signals[count : 2 * count]
    if truth.shape[1] > 1:
        criteria, scores = "images", bss_eval_images(truth, guess)._asdict()
    else:
        criteria, scores = "sources", bss_eval_sources(truth[:, 0], guess[:, 0])._asdict()
    order = scores.pop("order").tolist()
    is_short = truth.shape[-1] <= SPEECH_SECONDS * rate
    of_speech = perceptual.perceptual_scores(truth, guess[order], rate) if arguments.speech or is_short else {}
    truth, guess = truth.flatten(1), guess[order].flatten(1)
    scores["si_sdr"] = si_sdr(truth, guess)
    if arguments.mixture:
        scores["nsdr"] = nsdr(truth, guess, signals[-1].flatten())
    scores |= of_speech

    pairs = [(str(reference), str(estimates[index])) for reference, index in zip(references, order, strict=True)]
    table = torch.stack(list(scores.values()), -1)
    rows, mean = table.tolist(), table.nanmean(0).tolist()
    if arguments.json:
        sources = [
            {"reference": reference, "estimate": estimate, **_for_json(list(scores), row)}
            for (reference, estimate), row in zip(pairs, rows, strict=True)
        ]
        print(json.dumps({"criteria": criteria, "sources": sources, "mean": _for_json(list(scores), mean)}, indent=2))
    else:
        print(f"BSS Eval for {criteria}, in dB")
        named = [(*(Path(path).name for path in pair), *row) for pair, row in zip(pairs, rows, strict=True)]
        titles = [name.upper().replace("_", "-") for name in scores]
        print_table(("reference", "estimate", *titles), [*named, ("mean", "", *mean)])
    return DONE


def _sources(paths: list[Path], mixture: Path | None) -> list[Path]:
    """The sound files named, without the mixture where it lies in a folder among them."""
    found = audio_files(paths)
    return [path for path in found if path in paths or not mixture or path.resolve() != mixture.resolve()]


def _read_alike(paths: list[Path], references: int) -> tuple[Tensor, int]:
    """(file, channel, sample), and the rate. If the first file is mono, the others are mixed down to match."""
    files = [read_audio(path) for path in paths]
    channels, rate = len(files[0][0]), files[0][1]
    signals = []
    for path, (audio, file_rate) in zip(paths, files, strict=True):
        signal = as_numbers(audio.mean(0, keepdims=True) if channels == 1 else audio, str(path))
        for what, found, wanted in (("Hz", file_rate, rate), ("channels", len(signal), channels)):
            if found != wanted:
                raise InputError(f"{path} has {found} {what} but {paths[0]} has {wanted}; they must match")
        signals.append(signal)
    return torch.stack(without_padding(paths, signals, references, rate)), rate


def _for_json(names: list[str], values: list[float]) -> dict[str, float | None]:
    return {
        name: None if math.isnan(value) else max(-JSON_LIMIT_DB, min(value, JSON_LIMIT_DB))
        for name, value in zip(names, values, strict=True)
    }
