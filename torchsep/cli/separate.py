"""`torchsep separate`"""

import math
import os
import threading
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import cast

import torch

from torchsep.audio.encodings import ENCODINGS, MAX_FLAC_CHANNELS
from torchsep.audio.folders import audio_files
from torchsep.audio.spans import Spans
from torchsep.audio.writing import write_stems
from torchsep.cli import batch
from torchsep.cli.status import DONE, report
from torchsep.cli.stems import LABELS_NAME, REPORT_NAME, delivering, is_finished
from torchsep.devices import pick_device
from torchsep.errors import ConfigError, InputError, TorchsepError
from torchsep.files.atomic import check_writable
from torchsep.files.labels import format_labels, read_labels
from torchsep.files.mixing import read_mixing
from torchsep.overrides import split_choice
from torchsep.pipeline import inputs
from torchsep.pipeline.job import Job
from torchsep.pipeline.recording import in_file
from torchsep.pipeline.request import Request
from torchsep.pipeline.separation import Findings
from torchsep.plan import run_options
from torchsep.report.places import places

# Settings that leave the stems as they are.
INCIDENTAL = ("device=", "progress=", "compile=")


def run(arguments: Namespace) -> int:
    if not arguments.inputs:
        raise ConfigError("no input; name a sound file, as in `torchsep separate mix.wav --sources 3`")
    status, found = DONE, dict[str, Path]()
    for word in arguments.inputs:
        try:
            found |= {os.path.realpath(path): path for path in audio_files([word])}
        except InputError as error:
            status = report(error)
    paths = list(found.values())
    command = Command(arguments, paths)
    check_writable(arguments.output)
    folders = batch.choose_folders(paths, arguments.output)
    for index in batch.own_share(paths):
        try:
            command.separate(paths[index], folders[index])
        except TorchsepError as error:  # a setting, too, may suit some files and not others
            status = max(status, report(error))
    batch.wait_for_others()
    return status


class Command:
    """What all inputs share. Making one refuses wrong usage before any audio is read."""

    def __init__(self, arguments: Namespace, paths: list[Path]) -> None:
        if arguments.labels and len(paths) > 1:
            raise ConfigError("--labels describes one song; separate the inputs one at a time")
        self.arguments, self.encoding = arguments, ENCODINGS[arguments.format]
        method, overrides = split_choice("method", "auto", arguments.overrides)
        self.device = pick_device(run_options(method, overrides).device)
        if self.device.type == "cuda" and self.device.index is None and "LOCAL_RANK" in os.environ:
            self.device = torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
        inputs.count_sources(arguments.sources, None)
        self.mixing = read_mixing(arguments.mixing) if arguments.mixing else None
        self.spans = read_labels(arguments.labels) if arguments.labels else None
        self.models = inputs.check_models(arguments.model) or None
        stack = [Path(method)] if method.lower().endswith((".yaml", ".yml")) else []
        given = [*filter(None, [arguments.mixing, arguments.labels]), *(arguments.model or []), *stack]
        self.protected = [*paths, *given]
        settings = [word for word in arguments.overrides if not word.startswith(INCIDENTAL)]
        names = [model.name for model in self.models or ()]
        self.digest = batch.digest(given, [settings, names, arguments.sources, arguments.format, arguments.report])

    def separate(self, path: Path, folder: Path) -> None:
        start, arguments = time.perf_counter(), self.arguments
        request = batch.digest([path] if os.path.isfile(path) else [], self.digest)  # noqa: PTH113  (it never raises)
        if arguments.skip_finished and is_finished(folder, request):
            print(f"{path}: skipped, since {folder} is finished", flush=True)
            return
        recording = in_file(path)
        with _naming(path):
            if self.encoding.container == "FLAC" and recording.channels > MAX_FLAC_CHANNELS:
                raise InputError(f"FLAC holds at most {MAX_FLAC_CHANNELS} channels; use --format wav24")
            given = Request.checked(recording, arguments.sources, self.mixing, self.models, self.spans)
            job = Job(given, "auto", arguments.overrides, self.device if self.device.index is not None else None)
        stems, rate = [name + self.encoding.suffix for name in job.names], round(recording.rate)
        files = stems + [REPORT_NAME] * arguments.report
        with delivering(folder, files, self.protected, job.plan.song) as delivery:
            drafts = [delivery.stage.draft(name) for name in stems]
            stopped = threading.Event()
            with _naming(path), job.progress(1, stopped) as tick, closing(job.stems(tick, stopped)) as stretches:
                arrays = (stretch.cpu().numpy() for stretch in stretches)
                gain = write_stems(drafts, arrays, rate, recording.shape, self.encoding)
            findings, _ = job.findings()
            delivery.config = findings.config
            delivery.facts = {"input": batch.address(path), "request": request, "gain": gain}
            if findings.vocal_spans is not None:
                delivery.labels = format_labels(cast(Spans, findings.vocal_spans))
            if arguments.report:
                from torchsep.report.page import write_report  # matplotlib takes a while to load

                write_report(delivery.stage.draft(REPORT_NAME), path.name, drafts, recording, findings, gain)

        counted = arguments.sources is None and self.mixing is None and not job.stage.models and not job.plan.stems
        lines = _describe(findings, [folder / name for name in stems], gain, counted)
        lines[0] = f"{path}: {lines[0]} in {time.perf_counter() - start:.1f} s"
        lines[0] += f" ({job.heard})" if job.heard else ""
        if delivery.labels is not None:
            lines.append(
                f"  {folder / LABELS_NAME}  when the voice sings; correct it in Audacity and pass it as --labels"
            )
        lines += [f"  {folder / REPORT_NAME}"] * arguments.report
        print("\n".join(lines), flush=True)  # in one piece, as other processes may print too


def _describe(findings: Findings, stems: list[Path], gain: float, counted: bool) -> list[str]:
    lines = [f"{'found ' * counted}{len(stems)} source{'s' * (len(stems) > 1)}, separated by method {findings.method}"]
    lines += [f"  {stem}  {place}".rstrip() for stem, place in zip(stems, places(findings), strict=True)]
    if gain != 1:
        lines.append(f"  every stem has a gain of {gain:.6f} ({20 * math.log10(gain):.2f} dB), or one would clip")
    return lines


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except TorchsepError as error:
        raise type(error)(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None
    except (MemoryError, RuntimeError) as error:
        # torch has no error type for a CPU that is out of memory.
        if not isinstance(error, MemoryError | torch.cuda.OutOfMemoryError) and "allocate memory" not in str(error):
            raise
        raise InputError(f"{path}: there is not enough memory; set a smaller block_seconds, such as 5") from None
