"""All that is settled before any block is separated. Making a plan raises whatever can be known by then."""

import math
from dataclasses import dataclass

import torch

from torchsep.config.method import Method, Settings, check_opening
from torchsep.io.names import distinct
from torchsep.kernels.signal.stft import Stft
from torchsep.layers.needs import Needs
from torchsep.models.spatial import panning
from torchsep.models.spatial.base import Spatial, Unlocated
from torchsep.models.spatial.mixing import resample, unit_columns
from torchsep.models.spatial.rank_one import RankOne
from torchsep.models.trained import Model
from torchsep.pipeline import inputs, songs
from torchsep.pipeline.choice import choose
from torchsep.pipeline.estimates import warn_if_unrelated
from torchsep.pipeline.recording import Recording
from torchsep.pipeline.request import Request
from torchsep.pipeline.schedule import Blocks, group_items
from torchsep.pipeline.survey import Survey
from torchsep.runtime.errors import ConfigError, InputError

# A block's stems hold at most this many samples, so many channels or a high rate get shorter blocks, down to a limit.
BLOCK_VALUES, SHORTEST_SECONDS = 2**25, 5
# From this many on, a blind stack gets shorter blocks, which keeps it under 2 GB.
MANY_CHANNELS = 7


@dataclass(frozen=True)
class Plan:
    request: Request
    method: Method
    first: int  # the layer that runs first
    sources: int
    heard: str | None  # what `auto` took the audio for
    device: torch.device
    rate: float  # at which the stack works
    positions: Spatial | None  # None if the first layer finds them
    ordered: bool  # whether the caller set the sources' order
    models: songs.TrainedModels
    blocks: Blocks
    groups: list[slice]  # of a batch's items

    @property
    def stft(self) -> Stft:
        return self.method.stft.at(self.rate)

    @property
    def names(self) -> list[str]:
        """Of the stems: the sources, then any of the noise and the reverberation."""
        return distinct([*self._source_names(), *self.method.own_stems(self.first)])

    def _source_names(self) -> list[str]:
        if self.method.needs.prepares:
            return ["direct"]
        if self.method.needs.stems:
            return list(self.method.needs.stems)
        if self.request.estimates and self.request.estimates.names:
            return self.request.estimates.names
        if self.models.sources:
            return distinct([*(model.name for model in self.models.sources), "rest"])[: self.sources]
        return self.request.names or [f"source_{number}" for number in range(1, self.sources + 1)]

    @property
    def learns_positions(self) -> bool:
        """Whether the stack first runs on excerpts, so that all blocks share what it learns of the positions."""
        return len(self.blocks.ranges) > 1 and any(
            layer.all_needs().excerpts for layer in self.method.layers[self.first :]
        )

    @property
    def steps(self) -> int:
        runs = (len(self.blocks.ranges) + self.learns_positions) * len(self.groups)
        return runs * sum(layer.steps for layer in self.method.layers[self.first :])

    @property
    def parallel(self) -> bool:
        return self.device.type == "cpu"


def make_plan(request: Request, settings: Settings, survey: Survey) -> Plan:
    if settings.method and not request.estimates:
        check_opening(settings.method)
    method, sources, heard = choose(request, settings, survey)
    recording, first = request.recording, _first_layer(method, request)
    models = songs.complete(request.models) if method.for_songs else songs.TrainedModels(request.models)
    opening = method.opening(first)
    by_sound = request.mixing is None and opening.positions == "unused" and not _located_stems(request, method, survey)
    if by_sound and method.needs.positions != "unused":
        raise ConfigError(f"method {method.name} uses positions that its first layer does not find; give the mixing")
    rate = min(
        recording.rate,
        max(_sound_rate(method, opening, models.sources) if by_sound else survey.rate, opening.sample_rate),
    )
    stft = method.stft.at(rate)
    _check_length(recording, stft.length / rate, " or a smaller stft.length_ms" * method.needs.stft)
    if request.estimates:
        warn_if_unrelated(survey.excerpt, survey.stems)
    positions = Unlocated() if by_sound else _positions(request, opening, sources, survey, stft, rate)
    given = request.mixing is not None or request.estimates is not None
    ordered = by_sound or given or (request.references is not None and not models.sources)
    blocks = Blocks.of(recording.samples, recording.rate, _block_seconds(request, method, opening, sources))
    groups = [slice(None)]
    if len(recording.shape) > 2:
        values = sources * recording.channels * len(blocks.ranges[0]) * rate / recording.rate
        groups = group_items(recording.shape[0], values, settings.device)
    return Plan(
        request,
        method,
        first,
        sources,
        heard,
        settings.device,
        rate,
        positions,
        ordered,
        models,
        blocks,
        groups,
    )


def _first_layer(method: Method, request: Request) -> int:
    """The caller's estimates take the place of an opening layer that would ignore them."""
    if not request.estimates:
        return 0
    first = next((index for index, layer in enumerate(method.layers) if not layer.needs.prepares), 0)
    reads = [layer.reads_estimate for layer in method.layers[first:]]
    if reads[0]:
        return 0
    if reads[1:2] == [True]:
        return first + 1
    if method.layers[first].needs.positions == "unused":
        raise ConfigError(f"method {method.name} starts afresh and would ignore the estimates; use method=auto")
    return 0


def _located_stems(request: Request, method: Method, survey: Survey) -> bool:
    """Whether positions are taken from the estimates: if a layer needs them, or if the mix is cleanly panned."""
    if not request.estimates or method.needs.positions != "unused":
        return request.estimates is not None
    if method.needs.stems or request.recording.channels == 1 or (request.recording.width < inputs.MONO_WIDTH).any():
        return False
    return survey.scene.is_panned


def _positions(
    request: Request, opening: Needs, sources: int, survey: Survey, stft: Stft, rate: float
) -> Spatial | None:
    if (matrix := request.mixing) is not None:
        inputs.check_response_bins(matrix.shape[-1], stft.bins)
        return RankOne(resample(unit_columns(matrix), stft.bins)).like(survey.like)
    if request.estimates:
        return RankOne(survey.gains_of_stems()) if survey.scene.is_panned else survey.covariances_of_stems(stft, rate)
    return None if opening.positions == "found" else RankOne(panning.gains_from(survey.votes, sources))


def _sound_rate(method: Method, opening: Needs, models: tuple[Model, ...]) -> float:
    """The highest sample rate that a stack which separates by sound can use."""
    return math.inf if not models or (opening.stft and not method.needs.models) else models[0].sample_rate


def _block_seconds(request: Request, method: Method, opening: Needs, sources: int) -> float:
    seconds, recording = method.run.block_seconds, request.recording
    if seconds is None or request.references is not None:
        return math.inf
    if seconds != "auto":
        return max(seconds, 4 * method.stft.length_ms / 1000)
    # Blind models do best on short stretches, adapted ones need more, and a song's pauses may be anywhere.
    usual = {
        "found": 15 if recording.channels < MANY_CHANNELS else 10,
        "given": 10,
        "unused": 120 if method.for_songs else 60,
    }[opening.positions]
    affordable = BLOCK_VALUES / (sources * request.whole.channels * recording.rate)
    return min(opening.block_seconds or usual, max(affordable, SHORTEST_SECONDS))


def _check_length(recording: Recording, window_seconds: float, remedy: str) -> None:
    if recording.seconds < window_seconds:
        raise InputError(
            f"the audio is too short to separate: {math.floor(1e4 * recording.seconds) / 10:g} ms, where one window "
            f"takes {1000 * window_seconds:.0f} ms; use a longer recording{remedy}"
        )
