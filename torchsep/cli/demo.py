"""`torchsep demo`"""

import io
import time
from argparse import Namespace
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import torch

from torchsep.api import separate
from torchsep.cli import separate as separate_command
from torchsep.cli.main import parse
from torchsep.cli.status import DONE
from torchsep.cli.stems import CONFIG_NAME, REPORT_NAME, staged_output
from torchsep.cli.tables import print_table
from torchsep.experiments import showcase
from torchsep.experiments.instruments import Wave
from torchsep.experiments.piece import stereo_images
from torchsep.io.atomic import check_writable
from torchsep.io.claims import OutputClaim
from torchsep.io.reading import read_audio
from torchsep.io.writing import write_audio
from torchsep.metrics import bss_eval_images
from torchsep.metrics.ratios import image_sdr
from torchsep.report.places import places
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.ranks import refuse_several
from torchsep.runtime.terminal import printable

RATE = 22_050
# Any other setting may suit only the panned piece, so the jobs are then left out.
FOR_EVERY_JOB = ("device=", "dtype=", "progress=", "seed=")


def run(arguments: Namespace) -> int:
    if arguments.inputs:
        raise ConfigError(f"the demo takes no input; use `torchsep separate` for {arguments.inputs[0]}")
    refuse_several("demo")
    check_writable(arguments.output)
    _show_piece(arguments.output, arguments.overrides)
    if all(word.startswith(FOR_EVERY_JOB) for word in arguments.overrides):
        return _show_jobs(arguments.output / "jobs", arguments.overrides)
    return DONE


def _show_piece(folder: Path, overrides: list[str]) -> None:
    parts = stereo_images(RATE)
    truth = np.stack(list(parts.values()))
    mixture = truth.sum(0)
    seconds = mixture.shape[-1] / RATE
    print(f"Synthesised {seconds:.1f} s of {', '.join(parts)}. Separating, given only that there are {len(parts)}.")

    start = time.perf_counter()
    result = separate(mixture, RATE, n_sources=len(parts), overrides=overrides)
    print(f"Method {result.method} took {time.perf_counter() - start:.1f} s.\n")

    images = result.images.cpu().numpy()
    scores = bss_eval_images(truth, images)
    order = scores.order.tolist()
    files = {f"{name}.wav": wave for name, wave in zip(["mixture", *parts], [mixture, *images[order]], strict=True)}
    _write(folder, files, RATE, result.config)
    found = places(result)
    rows = zip(parts, order, scores.sdr.tolist(), strict=True)
    print_table(("stem", "found at", "SDR (dB)"), [(f"{name}.wav", found[index], sdr) for name, index, sdr in rows])
    print(f"\nThe stems and mixture.wav are in {printable(folder)}")


def _show_jobs(folder: Path, overrides: list[str]) -> int:
    """Run the commands that a user would, and score the files that they write."""
    cases = list(showcase.showcases())
    _write(folder, {f"{name}.wav": x for each in cases for name, x in each.inputs.items()}, showcase.RATE, {})
    print(f"\nNow each job, on sound that was synthesised into {printable(folder)}. Scores are the stems' mean SDR.")
    reports = []
    for inputs, words, truth, untouched in cases:
        names, stems = [f"{name}.wav" for name in inputs], folder / next(iter(inputs))
        print(f"\ntorchsep separate {' '.join([*names, *words])} --report", flush=True)
        paths = [str((folder / name).absolute()) for name in names]
        command = parse(["separate", *paths, *words, "--report", f"--output={folder}", *overrides])
        with redirect_stdout(io.StringIO()):
            if (status := separate_command.run(command)) != DONE:
                return status
        # A stem that was not found scores as doing nothing does.
        files = {name: path for name in truth if (path := stems / f"{name}.wav").exists()}
        found = untouched | {name: read_audio(path)[0] for name, path in files.items()}
        after, before = (_mean_sdr(truth, estimates) for estimates in (found, untouched))
        print(f"  gave {', '.join(files)} at {after:.1f} dB, where doing nothing scores {before:.1f} dB")
        reports.append(stems / REPORT_NAME)
    print("\nTo hear them, open these in a browser:", *map(printable, reports), sep="\n  ")
    return DONE


def _mean_sdr(truth: dict[str, Wave], estimates: dict[str, Wave]) -> float:
    return float(np.mean([image_sdr(torch.from_numpy(truth[x]), torch.from_numpy(estimates[x])) for x in truth]))


def _write(folder: Path, files: dict[str, Wave], rate: int, config: dict[str, object]) -> None:
    # The folder's parent may not be ours to write in, so the claim is on its config.
    with (
        OutputClaim(folder / CONFIG_NAME) as claim,
        staged_output(folder, claim, list(files), set(), texts=()) as output,
    ):
        output.config = config
        for name, wave in files.items():
            write_audio(output.drafts.path(name), wave, rate)
