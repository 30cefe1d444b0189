"""All that is decided before any block is separated. Making a plan raises whatever can be known by then."""

import math
from dataclasses import dataclass, replace

import torch

from torchsep.config.method import Method, Settings, check_opening
from torchsep.kernels.signal.stft import Stft
from torchsep.layers.needs import Needs
from torchsep.models.activity import Spans
from torchsep.models.spatial import panning
from torchsep.models.spatial.base import Spatial, Unlocated
from torchsep.models.spatial.mixing import resample, unit_columns
from torchsep.models.spatial.rank_one import RankOne
from torchsep.pipeline import inputs
from torchsep.pipeline.choice import Sources, choose
from torchsep.pipeline.estimates import warn_if_unrelated
from torchsep.pipeline.listening import Guess
from torchsep.pipeline.naming import Naming, name_stems
from torchsep.pipeline.recording import Recording
from torchsep.pipeline.request import Request
from torchsep.pipeline.schedule import Blocks, group_items
from torchsep.pipeline.stack import Stack
from torchsep.pipeline.survey import Survey
from torchsep.pipeline.turns import name_turns
from torchsep.runtime.errors import ConfigError, InputError

# A block's stems hold at most this many samples, so many channels or a high rate get shorter blocks, down to a limit.
BLOCK_VALUES, SHORTEST_SECONDS = 2**25, 5
# With this many channels or more, a blind stack gets shorter blocks, which keeps it under 2 GB.
MANY_CHANNELS = 7


@dataclass(frozen=True)
class Plan:
    request: Request
    method: Method
    stack: Stack
    sources: Sources
    naming: Naming
    turns: list[dict[str, Spans]]  # every source's spans in each item, if the stack needs them
    guess: Guess  # what `auto` took the audio for
    device: torch.device
    rate: float  # at which the stack works
    positions: Spatial | None  # None if the first layer finds them
    ordered: bool  # whether the sources are in their names' order from the start
    blocks: Blocks
    groups: list[slice]  # of a batch's items
    blocks_at_once: int

    @property
    def stft(self) -> Stft:
        return self.method.stft.at(self.rate)

    @property
    def names(self) -> list[str]:
        return self.naming.last

    @property
    def channels(self) -> int:
        """Of each stem."""
        return 1 if self.request.mono else self.request.whole.channels

    @property
    def learns_positions(self) -> bool:
        """Whether the stack first runs on excerpts, so that all blocks share the positions and the order."""
        asks = self.naming.by_activity or any(layer.needs.excerpts for layer in self.stack.running())
        return asks and len(self.blocks.ranges) > 1

    @property
    def steps(self) -> int:
        runs = (len(self.blocks.ranges) + self.learns_positions) * len(self.groups)
        return runs * sum(layer.steps for layer in self.stack.layers if layer)

    @property
    def points(self) -> int:
        """The sources' time-frequency points in one step, roughly."""
        recording = self.request.recording
        frames = self.stft.frames(round(len(self.blocks.ranges[0]) * self.rate / recording.rate))
        items = self.blocks_at_once * math.prod(recording.shape[:-2]) // len(self.groups)
        return items * len(self.names) * frames * self.stft.bins

    @property
    def parallel(self) -> bool:
        return self.device.type == "cpu"


def make_plan(request: Request, settings: Settings, survey: Survey) -> Plan:
    if settings.method and not request.estimates:
        check_opening(settings.method)
    method, stack, sources, guess = choose(request, settings, survey)
    naming, opening = name_stems(request, method, stack, sources.number), _opening(method, stack)

    by_sound = _goes_by_sound(request, method, stack, survey)
    rate = _sound_rate(opening, method, stack) if by_sound else max(survey.rate, opening.sample_rate)
    stft = method.stft.at(rate := min(rate, request.recording.rate))
    _check_length(request.recording, stft.length / rate, " or a smaller stft.length_ms" * method.needs.stft)
    if request.estimates:
        warn_if_unrelated(survey.excerpt, survey.stems)
    positions = Unlocated() if by_sound else _positions(request, opening, len(naming.first), survey, stft, rate)
    given = request.mixing is not None or request.estimates is not None
    ordered = not naming.by_activity and (by_sound or given or (request.references is not None and not stack.models))
    turns = _turns(request, stack, naming, survey)
    ordered |= bool(turns) or method.needs.own_channels

    most = max(sources.number, len(naming.first))
    blocks = Blocks.of(
        request.recording.samples, request.recording.rate, _block_seconds(request, method, opening, most)
    )
    values = request.recording.channels * most * len(blocks.ranges[0]) * rate / request.recording.rate
    batches = _batches(request.recording, blocks, values, settings.device)
    chosen = request, method, stack, sources, naming, turns, guess
    return Plan(*chosen, settings.device, rate, positions, ordered, blocks, *batches)


def _turns(request: Request, stack: Stack, naming: Naming, survey: Survey) -> list[dict[str, Spans]]:
    if not any(layer.needs.turns for layer in stack.running()):
        return []
    items, seconds = math.prod(request.recording.shape[:-2]), request.recording.seconds
    found = [[]] * items if {*naming.first} <= request.spans.keys() else [turns.spans for turns in survey.turns]
    return [name_turns(naming.first, request.spans, spans, seconds) for spans in found]


def _opening(method: Method, stack: Stack) -> Needs:
    """Those of the first layer that separates. Estimates keep the rate and the blocks of the layer they stand for."""
    running, written = method.opening(stack.first), method.opening()
    return replace(
        running,
        sample_rate=max(running.sample_rate, written.sample_rate),
        block_seconds=written.block_seconds or running.block_seconds,
    )


def _goes_by_sound(request: Request, method: Method, stack: Stack, survey: Survey) -> bool:
    """Whether the stack starts without positions. Estimates give some if a layer needs them, or in a panned mix."""
    if request.mixing is not None or method.opening(stack.first).positions != "unused":
        return False
    if method.needs.positions != "unused":
        if request.estimates:
            return False
        raise ConfigError(f"method {method.name} uses positions that its first layer does not find; give the mixing")
    if not request.estimates or stack.chain.last or request.recording.channels == 1:
        return True
    return bool((request.recording.width < inputs.MONO_WIDTH).any()) or not survey.is_panned


def _batches(recording: Recording, blocks: Blocks, values: float, device: torch.device) -> tuple[list[slice], int]:
    """The groups of items, and how many blocks go at once, for stems that have this many values in a block."""
    if len(recording.shape) > 2:
        return group_items(recording.shape[0], values, device), 1
    # On a CPU, each block has a thread instead.
    return [slice(None)], 1 if device.type == "cpu" else group_items(len(blocks.ranges), values, device)[0].stop


def _positions(
    request: Request, opening: Needs, sources: int, survey: Survey, stft: Stft, rate: float
) -> Spatial | None:
    if (matrix := request.mixing) is not None:
        inputs.check_response_bins(matrix.shape[-1], stft.bins)
        return RankOne(resample(unit_columns(matrix), stft.bins)).like(survey.like)
    if request.estimates:
        return RankOne(survey.gains_of_stems()) if survey.is_panned else survey.covariances_of_stems(stft, rate)
    return None if opening.positions == "found" else RankOne(panning.gains_from(survey.votes, sources))


def _sound_rate(opening: Needs, method: Method, stack: Stack) -> float:
    """The highest sample rate that a stack which separates by sound can use."""
    trained = (stack.trained[kind] for kind in opening.trained if kind in stack.trained)
    rate = max([opening.sample_rate, *(model.parts[0].highest_rate(model.sample_rate) for model in trained)])
    if stack.models and (method.needs.models or not opening.stft):
        return max(stack.models[0].sample_rate, rate)
    if opening.stft and not opening.trained:
        return math.inf
    return rate or math.inf


def _block_seconds(request: Request, method: Method, opening: Needs, sources: int) -> float:
    seconds, recording = method.run.block_seconds, request.recording
    if seconds is None or request.references is not None:
        return math.inf
    if seconds != "auto":
        return max(seconds, 4 * method.stft.length_ms / 1000)
    # Blind models do best on short stretches, and adapted ones need more.
    usual = {"found": 15 if recording.channels < MANY_CHANNELS else 10, "given": 10, "unused": 60}[opening.positions]
    affordable = BLOCK_VALUES / (sources * request.whole.channels * recording.rate)
    return min(opening.block_seconds or usual, max(affordable, SHORTEST_SECONDS))


def _check_length(recording: Recording, window_seconds: float, remedy: str) -> None:
    if recording.seconds < window_seconds:
        raise InputError(
            f"the audio is too short to separate: {math.floor(1e4 * recording.seconds) / 10:g} ms, where one window "
            f"takes {1000 * window_seconds:.0f} ms; use a longer recording{remedy}"
        )
