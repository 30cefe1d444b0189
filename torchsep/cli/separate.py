"""`torchsep separate`"""

import math
import os
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchsep.cli import batch, joining
from torchsep.cli.status import DONE, report
from torchsep.cli.stems import LABELS_NAME, REPORT_NAME, Output, is_finished, staged_output
from torchsep.config.catalogue import is_yaml
from torchsep.config.method import Settings, check_opening
from torchsep.config.overrides import split_choice
from torchsep.io.atomic import check_writable
from torchsep.io.encodings import ENCODINGS, MAX_FLAC_CHANNELS, Encoding
from torchsep.io.folders import audio_files
from torchsep.io.labels import format_labels, read_labels
from torchsep.io.mixing import read_mixing
from torchsep.io.writing import write_stems
from torchsep.models.voice.spans import Spans
from torchsep.pipeline import inputs
from torchsep.pipeline import run as pipeline
from torchsep.pipeline.estimates import estimate_files
from torchsep.pipeline.plan import Plan
from torchsep.pipeline.recorders import Joined, join
from torchsep.pipeline.recording import Recording
from torchsep.pipeline.result import Findings
from torchsep.report.places import places
from torchsep.runtime.errors import ConfigError, InputError, TorchsepError

# Settings that leave the stems as they are.
NEUTRAL_SETTINGS = ("device=", "progress=", "compile=")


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
    if arguments.join:
        if status != DONE:  # a microphone is missing
            return status
        paths = paths[:1]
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
        if arguments.join and (arguments.labels or arguments.estimates):
            raise ConfigError("--join takes no --labels and no --estimates, since it moves the inputs in time")
        self.joins = paths if arguments.join else []
        self.arguments, self.encoding = arguments, ENCODINGS[arguments.format]
        self.settings, self.alone = Settings.checked("auto", arguments.overrides), len(paths) == 1
        if self.settings.device == torch.device("cuda") and "LOCAL_RANK" in os.environ:
            own = torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
            self.settings = Settings.checked("auto", arguments.overrides, own)
        if self.settings.method and not arguments.estimates:
            check_opening(self.settings.method)
        inputs.count_sources(arguments.sources, None)
        self.mixing = read_mixing(arguments.mixing) if arguments.mixing else None
        self.spans = read_labels(arguments.labels) if arguments.labels else None
        self.models = inputs.check_models(arguments.model) or None
        method = split_choice("method", "auto", arguments.overrides)[0]
        stack = [Path(method)] if is_yaml(method) else []
        given = [*filter(None, [arguments.mixing, arguments.labels]), *(arguments.model or []), *stack]
        self.protected = {path.resolve() for path in (*paths, *given)}
        settings = [word for word in arguments.overrides if not word.startswith(NEUTRAL_SETTINGS)]
        names = [model.name for model in self.models or ()]
        self.digest = batch.digest(given, [settings, names, arguments.sources, arguments.format, arguments.report])

    def separate(self, path: Path, folder: Path) -> None:
        start, arguments = time.perf_counter(), self.arguments
        with _naming(path):
            rough = estimate_files(arguments.estimates, path, self.alone) if arguments.estimates else []
        files = [own for own in (path, *rough, *self.joins) if os.path.isfile(own)]  # noqa: PTH113  (it never raises)
        request = batch.digest(files, [self.digest, *(own.name for own in rough)] if rough else self.digest)
        if arguments.skip_finished and is_finished(folder, request):
            print(f"{path}: skipped, since {folder} is finished", flush=True)
            return
        given = {"n_sources": arguments.sources, "mixing": self.mixing, "models": self.models}
        given |= {"vocal_spans": self.spans, "estimates": rough or None}
        joined = join(joining.recorders(self.joins)) if self.joins else None
        with ExitStack() as stack:
            protected = self.protected | {own.resolve() for own in rough} if rough else self.protected
            writer = StemWriter(stack, folder, self.encoding, protected, arguments.report, joined)
            with _naming(path):
                audio = joined.recording() if joined else path
                findings, _ = pipeline.run(audio, None, self.settings, given | {"microphones": bool(joined)}, writer)
            (plan, output, gain), stems = writer.written, writer.names(findings.names)
            output.config = findings.config
            output.facts = {"input": batch.address(path), "request": request, "gain": gain}
            output.facts |= {"joined": joining.facts(joined)} if joined else {}
            if findings.vocal_spans is not None:
                output.labels = format_labels(cast(Spans, findings.vocal_spans))
            if arguments.report:
                from torchsep.report.page import write_report  # matplotlib takes a while to load

                drafts = [output.drafts.path(name) for name in stems]
                write_report(output.drafts.path(REPORT_NAME), path.name, drafts, writer.whole(plan), findings, gain)
        counted = plan.request.sources is None and not plan.models.sources and not plan.method.needs.stems
        counted &= not plan.method.needs.prepares
        lines = _describe(findings, [folder / name for name in stems], plan.sources, gain, counted)
        lines[0] = f"{path}: {lines[0]} in {time.perf_counter() - start:.1f} s"
        lines[0] += f" ({plan.heard})" if plan.heard else ""
        lines[1:1] = joining.describe(joined) if joined else []
        if output.labels is not None:
            lines.append(
                f"  {folder / LABELS_NAME}  when the voice sings; correct it in Audacity and pass it as --labels"
            )
        lines += [f"  {folder / REPORT_NAME}"] * arguments.report
        print("\n".join(lines), flush=True)  # in one piece, as other processes may print too


class Written(NamedTuple):
    plan: Plan
    output: Output
    gain: float


@dataclass
class StemWriter:
    """Writes drafts of the stems once the plan has named them. They are put in place when the `stack` closes."""

    stack: ExitStack
    folder: Path
    encoding: Encoding
    protected: set[Path]
    report: bool
    joined: Joined | None
    written: Written = field(init=False)

    def names(self, sources: list[str]) -> list[str]:
        return [name + self.encoding.suffix for name in sources]

    def whole(self, plan: Plan) -> Recording:
        """The input, with the length of the stems."""
        return replace(plan.request.whole, shape=self.joined.shape) if self.joined else plan.request.whole

    def __call__(self, plan: Plan, items: slice, stretches: Iterator[Tensor]) -> None:
        recording, stems = self.whole(plan), self.names(plan.names)
        stretches = self.joined.extended(stretches, len(stems)) if self.joined else stretches
        if self.encoding.container == "FLAC" and recording.channels > MAX_FLAC_CHANNELS:
            raise InputError(f"FLAC holds at most {MAX_FLAC_CHANNELS} channels; use --format wav24")
        files = stems + [REPORT_NAME] * self.report
        output = self.stack.enter_context(staged_output(self.folder, files, self.protected, plan.method.for_songs))
        drafts, arrays = [output.drafts.path(name) for name in stems], (x.cpu().numpy() for x in stretches)
        self.written = Written(
            plan, output, write_stems(drafts, arrays, round(recording.rate), recording.shape, self.encoding)
        )


def _describe(findings: Findings, stems: list[Path], sources: int, gain: float, counted: bool) -> list[str]:
    lines = [f"{'found ' * counted}{sources} source{'s' * (sources > 1)}, separated by method {findings.method}"]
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
