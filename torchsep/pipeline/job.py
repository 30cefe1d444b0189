"""One separation from start to end: settle the method, learn the positions, then work through the blocks."""

import copy
import math
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from torchsep.compiler import worth_compiling
from torchsep.devices import exact_arithmetic, pick_device, within_memory
from torchsep.errors import ConfigError
from torchsep.files.names import distinct
from torchsep.fitting import Fitting, Held
from torchsep.methods.layer import Histories, labelled, run_stack
from torchsep.overrides import split_choice
from torchsep.pipeline import bands, inputs, songs
from torchsep.pipeline.blocks import Blocks
from torchsep.pipeline.look import Look
from torchsep.pipeline.request import Request, check_length, choose
from torchsep.pipeline.separation import Findings, gather
from torchsep.pipeline.stage import Notes, Stage
from torchsep.pipeline.workers import apart, in_order
from torchsep.plan import Plan, run_options
from torchsep.progress import progress_bar
from torchsep.spatial.mixing import resample, unit_columns
from torchsep.spatial.models import Anywhere, RankOne, Spatial
from torchsep.spectral.model import codebooks

Result = TypeVar("Result")
Tick = Callable[[], None]

# An offset with this much of the sound's power is taken out first. A smaller one may well belong to a source.
LARGE_OFFSET = 0.03
# A block's stems hold at most this many samples, so many channels or a high rate get shorter blocks, down to a limit.
BLOCK_VALUES, SHORTEST_SECONDS = 2**25, 5


class Job:
    """Making one raises whatever can be known without separating. Then read `stems`, and after that `findings`."""

    def __init__(
        self, request: Request, method: str, overrides: Sequence[str], device: str | torch.device | None = None
    ) -> None:
        name, overrides = split_choice("method", method, overrides)
        self.request, recording, run = request, request.recording, run_options(name, overrides, device)
        # Given responses hold for their own window only, which another rate would not keep.
        rate = recording.rate if request.per_frequency else bands.modelled_rate(recording, run.band_hz)
        self.look = Look(recording, rate, pick_device(run.device), run.torch_dtype)
        with exact_arithmetic():
            self.plan, sources, self.heard = choose(request, name, overrides, device, self.look)
            self.stage = _set_stage(request, self.plan, sources, self.look)
        self.blocks = Blocks.of(recording.samples, recording.rate, self._block_seconds())
        self.plan = self._compiled_if_it_pays()
        self._notes: list[Notes] = []
        self._rehearsed: Histories = {}

    @property
    def names(self) -> list[str]:
        if self.plan.stems:
            return list(self.plan.stems)
        if self.stage.models:
            return distinct([*(model.name for model in self.stage.models), "rest"])[: self.stage.sources]
        return [f"source_{number}" for number in range(1, self.stage.sources + 1)]

    def part(self, items: slice) -> "Job":
        """The same job for some items of a batch."""
        part, request, positions = copy.copy(self), self.request, self.stage.positions
        references = None if request.references is None else request.references[items]
        part.request = replace(request, recording=request.recording.part(items), references=references)
        if isinstance(positions, RankOne) and request.mixing is None:
            positions = RankOne(positions.mixing[items])
        part.look = replace(self.look, recording=part.request.recording)
        part.stage, part._notes = replace(self.stage, positions=positions, references=references), []
        return part

    @contextmanager
    def progress(self, parts: int, stopped: threading.Event) -> Iterator[Tick]:
        """Yield what `stems` calls after each step, for this many parts. It raises once `stopped` is set."""
        steps = sum(layer.steps for layer in self.plan.layers) * (len(self.blocks.ranges) + self._rehearses) * parts
        with progress_bar(self.plan.name, steps, self.plan.run.progress) as advance:

            def tick() -> None:
                if stopped.is_set():
                    raise CancelledError
                advance()

            yield tick

    def stems(self, tick: Tick, stopped: threading.Event, variance: bool = False) -> Generator[Tensor, None, None]:
        """Consecutive stretches (..., source, channel, sample). With `variance`, the findings will hold that too."""
        held = apart(partial(self._run, self._rehearse, tick, {})) if self._rehearses else {}
        ranges = self.blocks.ranges
        tasks = (
            partial(self._run, partial(self._separate, audio, heard, variance), tick, held)
            for audio, heard in zip(self.request.recording.stretches(ranges), ranges, strict=True)
        )
        with closing(in_order(tasks, self.plan, stopped) if len(ranges) > 1 else (task() for task in tasks)) as results:
            yield from self.blocks.crossfade(map(self._keep_notes, results))

    def findings(self) -> tuple[Findings, Tensor | None]:
        """What was found beside the stems, and their variance if it was asked for."""
        found, variance = gather(self._notes, self.blocks, self.stage, self.request, self.names)
        return replace(found, log_likelihoods=self._rehearsed | found.log_likelihoods), variance

    @property
    def _rehearses(self) -> bool:
        return len(self.blocks.ranges) > 1 and self.plan.locates

    def _run(self, work: Callable[[Fitting], Result], tick: Tick, held: Held) -> Result:
        """Every stretch, and every new try at one, starts from the same random numbers."""
        run = self.plan.run
        with torch.no_grad(), exact_arithmetic():
            return within_memory(
                lambda: work(Fitting(torch.Generator().manual_seed(run.seed), run.compile is True, tick, held)),
                self.plan.device,
            )

    def _rehearse(self, fitting: Fitting) -> Held:
        """Run the stack on excerpts from the whole recording, for what it learns of the positions."""
        outcome = run_stack(self.plan.layers, self.stage.mixture(self.look.rehearsal), fitting)
        self._rehearsed = labelled("excerpts", outcome.histories)
        return fitting.found

    def _keep_notes(self, result: tuple[Tensor, Notes]) -> Tensor:
        images, notes = result
        # Every block has the same positions, so one copy will do.
        self._notes.append(replace(notes, spatial=self._notes[0].spatial) if self._notes else notes)
        return images

    def _separate(self, audio: Tensor, heard: range, variance: bool, fitting: Fitting) -> tuple[Tensor, Notes]:
        recording, spans = self.request.recording, self.request.spans
        large = recording.offset.square().mean((-2, -1)) > LARGE_OFFSET * recording.loudness.mean(-1)
        offset = recording.offset * large[..., None, None]
        if spans is not None:
            now = heard.start / recording.rate
            spans = [(max(start - now, 0), end - now) for start, end in spans if end > now]
        images, notes = self.stage.separate(audio - offset.to(audio), spans, fitting, variance)
        return images.add_(offset.to(images).unsqueeze(-3) / self.stage.sources), notes

    def _compiled_if_it_pays(self) -> Plan:
        """No layer can tell from one block or group, since compiling once serves them all."""
        plan, recording, stft = self.plan, self.request.recording, self.stage.stft
        points = stft.frames(round(recording.seconds * self.stage.modelled_rate)) * stft.bins
        passes = sum(layer.compilable_passes for top in plan.layers for layer in top.walk())
        elements = math.prod(recording.shape[:-2]) * self.stage.sources * points * passes
        return replace(plan, run=replace(plan.run, compile=worth_compiling(plan.run.compile, elements, plan.device)))

    def _block_seconds(self) -> float:
        seconds, recording = self.plan.run.block_seconds, self.request.recording
        if seconds is None or self.request.references is not None:
            return math.inf
        if seconds != "auto":
            return max(seconds, 4 * self.plan.stft.length_ms / 1000)
        affordable = BLOCK_VALUES / (self.stage.sources * recording.channels * recording.rate)
        return min(self.plan.block_seconds, max(affordable, SHORTEST_SECONDS))


def _set_stage(request: Request, plan: Plan, sources: int, look: Look) -> Stage:
    recording, matrix = request.recording, request.mixing
    models, segmenter, network = songs.complete(request.models) if plan.song else (request.models, None, None)
    by_sound = matrix is None and not plan.layers[0].spatial
    if by_sound and plan.spatial:
        raise ConfigError(f"method {plan.name} uses positions that its first layer does not find; give the mixing")
    rate = min(recording.rate, plan.band_rate(models)) if by_sound else look.rate
    stft = plan.stft.at(rate)
    check_length(recording, stft.length / rate, " or a smaller stft.length_ms" * plan.own_stft)
    positions: Spatial | None = Anywhere() if by_sound else None
    if matrix is not None:
        inputs.check_response_bins(matrix.shape[-1], stft.bins)
        dtype = plan.dtype.to_complex() if matrix.is_complex() else plan.dtype
        positions = RankOne(resample(unit_columns(matrix), stft.bins).to(plan.device, dtype))
    elif not by_sound and not plan.layers[0].blind:
        positions = RankOne(look.gains(sources))
    ordered = by_sound or matrix is not None or (request.references is not None and not models)
    given = models, segmenter, request.references, network, any(map(codebooks, request.models))
    return Stage(plan, sources, recording.rate, rate, positions, ordered, *given)
