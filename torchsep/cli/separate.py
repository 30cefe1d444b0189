"""`torchsep separate`"""

import math
import os
import time
from argparse import Namespace
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import torch

from torchsep.cli import batch, joining, stdin
from torchsep.cli.estimates import estimate_files
from torchsep.cli.folders import Folders, address
from torchsep.cli.labels import GivenLabels
from torchsep.cli.selection import select
from torchsep.cli.source import Input, has_own_channels, naming, read_input
from torchsep.cli.status import DONE, report
from torchsep.cli.stems import LABELS_NAME, REPORT_NAME, TURNS_NAME, Manifest, is_finished
from torchsep.cli.wanted import wanted_stems
from torchsep.cli.writer import StemWriter
from torchsep.config.catalogue import is_yaml
from torchsep.config.method import Settings, check_opening
from torchsep.config.overrides import split_choice
from torchsep.io.atomic import check_writable
from torchsep.io.claims import ClaimedError, OutputClaim
from torchsep.io.encodings import ENCODINGS
from torchsep.io.labels.nist import format_rttm
from torchsep.io.labels.tables import format_labels
from torchsep.io.mixing import parse_mixing
from torchsep.io.names import distinct, file_name
from torchsep.models.activity import Spans
from torchsep.pipeline import inputs
from torchsep.pipeline import run as pipeline
from torchsep.pipeline.choice import Sources
from torchsep.pipeline.recording import Cut
from torchsep.pipeline.result import Findings
from torchsep.report.places import places
from torchsep.runtime.errors import ConfigError, TorchsepError
from torchsep.runtime.ranks import process_rank
from torchsep.runtime.terminal import printable
from torchsep.runtime.workers import ahead

# Settings that leave the stems as they are.
NEUTRAL_SETTINGS = ("device=", "progress=", "compile=")


def run(arguments: Namespace) -> int:
    if not arguments.inputs:
        raise ConfigError("no input; name a sound file, as in `torchsep separate mix.wav --sources 3`")
    piped = stdin.DASH in arguments.inputs
    if piped and process_rank().size > 1:
        raise ConfigError("- is read by one process, and several were started; save the audio to a file")
    with ExitStack() as stack:
        spool = stack.enter_context(stdin.spooled()) if piped else None
        words = [spool if spool and word == stdin.DASH else word for word in arguments.inputs]
        return _separate_all(arguments, words, spool)


def _separate_all(arguments: Namespace, words: list[Path], spool: Path | None) -> int:
    selection = select(words, arguments.recursive)
    status, paths = selection.status, list(selection.below)
    command = Command(arguments, paths, spool)
    if command.joins:
        if status != DONE:  # a microphone is missing
            return status
        paths = paths[:1]
    check_writable(arguments.output)
    folders = Folders(paths, [arguments.output / selection.below[path] for path in paths])

    def prepare(index: int) -> Job | str | TorchsepError | None:
        try:
            return command.prepare(paths[index], folders, selection.below[paths[index]])
        except TorchsepError as error:
            return error

    turns = batch.turns(paths)
    # A CPU has no core to spare for the next file, and a task of `srun` claims its inputs one at a time.
    reads_ahead = command.settings.device.type == "cuda" and len(paths) > 1 and not process_rank().step
    jobs = ahead(prepare, turns, 1) if reads_ahead else (prepare(index) for index in turns)
    with closing(folders), closing(jobs):
        for job in filter(None, jobs):
            try:
                if isinstance(job, TorchsepError):
                    raise job
                lines = command.separate(job) if isinstance(job, Job) else [job]
                # In one piece, as other processes may print too.
                print("\n  ".join(printable(stdin.shown(line, spool)) for line in lines), flush=True)
            except TorchsepError as error:  # a setting, too, may suit some files and not others
                status = max(status, report(error, stdin.shown(str(error), spool)))
            if isinstance(job, Job):
                folders.release(job.claim)
    batch.wait_for_others()
    return status


@dataclass(frozen=True)
class Job:
    """An input that is ready to be separated."""

    claim: OutputClaim  # on its folder
    rough: list[Path]  # the files of its estimates
    request: str  # stands for the audio and the settings
    source: Input
    reading_seconds: float


class Command:
    """What all inputs share. Making one refuses wrong usage before any audio is read."""

    def __init__(self, arguments: Namespace, paths: list[Path], spool: Path | None) -> None:
        self.settings, self.alone = Settings.checked("auto", arguments.overrides), len(paths) == 1
        joins = (
            arguments.join or arguments.in_step or (has_own_channels(self.settings) and joining.are_microphones(paths))
        )
        if arguments.labels and len(paths) > 1 and not joins:
            raise ConfigError("--labels describes one recording; separate the inputs one at a time")
        if joins and arguments.estimates:
            raise ConfigError("--join takes no --estimates, since it moves the inputs in time")
        self.joins, self.spool = (paths if joins else []), spool
        self.arguments, self.encoding = arguments, ENCODINGS[arguments.format]
        self.part = Cut(arguments.start or 0, arguments.duration)
        if self.settings.device == torch.device("cuda") and (rank := process_rank()).local is not None:
            device = torch.device("cuda", rank.gpu(torch.cuda.device_count()))
            self.settings = Settings.checked("auto", arguments.overrides, device)
        if self.settings.method and not arguments.estimates:
            check_opening(self.settings.method)
        inputs.count_sources(arguments.sources, None)
        self.mixing = parse_mixing(arguments.mixing) if arguments.mixing else None
        self.models = inputs.check_models(arguments.model) or None
        self.labels = None
        if arguments.labels and paths:
            self.labels = GivenLabels.read(arguments, self.settings, self.models or (), paths[0].stem)
        method = split_choice("method", "auto", arguments.overrides)[0]
        stack = [Path(method)] if is_yaml(method) else []
        given = [*filter(None, [arguments.mixing, arguments.labels]), *(arguments.model or []), *stack]
        given += [Path(name) for name in arguments.plugin if name.endswith(".py")]
        self.protected = {path.resolve() for path in (*paths, *given)}
        settings = [word for word in arguments.overrides if not word.startswith(NEUTRAL_SETTINGS)]
        names = [model.name for model in self.models or ()]
        # These count only if they are given, so that stems which were finished without them stay so.
        optional = "track", "only", "start", "duration", "mono", "in_step", "remix"
        flags = [[flag, value] for flag in optional if (value := getattr(arguments, flag))]
        self.digest = batch.digest(
            given, [settings, names, arguments.sources, arguments.format, arguments.report, *flags]
        )

    def prepare(self, path: Path, folders: Folders, below: Path) -> Job | str | None:
        """Claim a folder and read an input through, or say why there is nothing to do. Any thread may do this.

        None if another task of `srun` has the input.
        """
        began, arguments, step = time.perf_counter(), self.arguments, batch.facts(self.digest).get("step")
        with ExitStack() as undo:
            try:
                undo.callback(folders.release, claim := folders.claim(path))
            except ClaimedError:
                if step:
                    return None
                raise
            if step and Manifest.of(claim.output).was_made(step, address(path)):
                return None
            with naming(path):
                rough = estimate_files(arguments.estimates, path, self.alone, below) if arguments.estimates else []
            files = list(filter(os.path.isfile, (path, *rough, *self.joins)))
            request = batch.digest(files, [self.digest, *(file.name for file in rough)] if rough else self.digest)
            if arguments.skip_finished and is_finished(claim.output, request):
                return f"{path}: skipped, since {claim.output} is finished"
            source = read_input(path, self.joins, self.part, arguments, self.settings)
            undo.pop_all()
        return Job(claim, rough, request, source, time.perf_counter() - began)

    def separate(self, job: Job) -> list[str]:
        """Returns the lines to print."""
        path, folder, rough, source = job.source.path, job.claim.output, job.rough, job.source
        began, arguments = time.perf_counter() - job.reading_seconds, self.arguments
        with ExitStack() as stack:
            protected = self.protected | {estimate.resolve() for estimate in rough} if rough else self.protected
            options = arguments.report, arguments.only, arguments.remix
            writer = StemWriter(stack, job.claim, source, self.encoding, protected, *options)
            with naming(path):
                findings, _ = pipeline.run(source.recording, None, self.settings, self._given(source, rough), writer)
            plan, output, gain, stems, remixes = writer.written
            output.config = findings.config
            output.facts = {"input": None if path == self.spool else address(path), "request": job.request}
            output.facts |= {"gain": gain} | source.facts | batch.facts(self.digest)
            found, at = cast(dict[str, Spans], findings.spans), source.separated_from
            if spans := {name: [(a + at, b + at) for a, b in found[name]] for name in findings.reported}:
                output.texts[LABELS_NAME] = format_labels(spans)
                output.texts |= {TURNS_NAME: format_rttm(path.stem, spans)} if plan.turns else {}
            everywhere = places(findings, source.speakers)
            where = ["" if index is None else everywhere[index] for index in stems.values()]
            if arguments.report:
                from torchsep.report.page import Heard, Shown, write_report  # matplotlib takes a while to load

                drafts = [output.drafts.path(name) for name in writer.files]
                shown = list(map(Shown, stems, stems.values(), where, drafts))
                heard = Heard(writer.whole(plan), plan.sources.number, source.start, gain, source.speakers, spans)
                write_report(output.drafts.path(REPORT_NAME), path.name, shown, findings, heard)
        first = f"{path}: {_summary(findings, plan.sources)} in {time.perf_counter() - began:.1f} s"
        lines = [*source.lines, *(f"{folder / name}  {place}" for name, place in zip(writer.files, where, strict=True))]
        if gain != 1:
            lines.append(f"every stem has a gain of {gain:.6f} ({20 * math.log10(gain):.2f} dB), or one would clip")
        if (rate := self.encoding.rate_for(round(source.recording.rate))) != source.recording.rate:
            lines.append(f"the stems are at {rate} Hz, since MP3 has no {source.recording.rate:.0f} Hz")
        if TURNS_NAME in output.texts:
            lines.append(f"{folder / TURNS_NAME}  who spoke when")
        if LABELS_NAME in output.texts:
            when = "the voice is heard" if findings.reported == ["voice"] else "each stem sounds"
            lines.append(f"{folder / LABELS_NAME}  when {when}; correct it in Audacity and pass it as --labels")
        lines += [f"{folder / name}  {words}" for name, words in remixes.items()]
        lines += [str(folder / REPORT_NAME)] * arguments.report
        return [first + (f" ({plan.guess.words})" if plan.guess.words else ""), *map(str.strip, lines)]

    def _given(self, source: Input, rough: list[Path]) -> dict[str, Any]:
        """The arguments of `Request.checked`. It adds to the source's lines how the tables were read."""
        given = {"n_sources": self.arguments.sources, "models": self.models, "estimates": rough or None}
        given |= {"microphones": bool(source.joined), "part": self.part, "mono": self.arguments.mono}
        given |= {"wanted": wanted_stems(self.arguments), "speakers": () if source.joined else source.speakers}
        if has_own_channels(self.settings):
            given |= {"mono": True, "names": None if self.labels else distinct(map(file_name, source.channel_names))}
        if self.mixing:
            mixing = self.mixing.for_channels(source.recording.channels)
            names = mixing.names and distinct(file_name(name, portable=True) for name in mixing.names)
            given |= {"mixing": mixing.matrix, "names": names}
            source.lines.append(f"read {self.arguments.mixing} as {mixing.reading}")
        if self.labels:
            labels = self.labels.for_audio(
                lambda: pipeline.hears_a_room(source.recording, self.settings, bool(source.joined))
            )
            whole = self.part == Cut() and not source.joined
            given |= labels.as_argument(source.separated_from, None if whole else source.recording.seconds)
            source.lines.append(f"read {self.arguments.labels} as {labels.reading}")
        return given


def _summary(findings: Findings, sources: Sources) -> str:
    count = sources.number
    return f"{'found ' * sources.counted}{count} source{'s' * (count > 1)}, separated by method {findings.method}"
