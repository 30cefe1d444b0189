"""What the caller knows of a recording, checked against it."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsep.io.speakers import Speakers, usual_layout
from torchsep.models.activity import Spans
from torchsep.models.trained import Model
from torchsep.pipeline import inputs
from torchsep.pipeline.channels import Channels, find_repeats
from torchsep.pipeline.estimates import Estimates
from torchsep.pipeline.recording import WHOLE, Cut, Recording
from torchsep.pipeline.spans import check_spans
from torchsep.runtime.errors import ConfigError


@dataclass(frozen=True)
class Request:
    """The checked arguments of `separate`."""

    whole: Recording
    channels: Channels | None  # if some of its channels are dead or copy others
    recording: Recording  # without those
    sources: int | None
    mixing: Tensor | None  # (channel, source, freq or 1), or that for each item of a batch
    models: tuple[Model, ...]
    spans: dict[str, Spans]
    references: Tensor | None  # (..., source, channel, sample)
    estimates: Estimates | None
    microphones: bool  # whether the channels are known to be microphones in a room, and in step
    names: list[str] | None  # of the mixing's sources, or of the channels' own
    spans_name_sources: bool  # false if the spans can only label a stem that the method names
    mono: bool  # whether each stem is to be one enhanced channel
    wanted: tuple[str, ...]  # the stems that the caller names, and so expects
    speakers: Speakers  # those that the channels are for, if they are surround sound

    @staticmethod
    def checked(
        recording: Recording,
        n_sources: Any = None,
        mixing: Any = None,
        models: Any = None,
        vocal_spans: Any = None,
        spans: Any = None,
        references: Any = None,
        estimates: Any = None,
        microphones: bool = False,
        names: list[str] | None = None,
        part: Cut = WHOLE,
        mixing_of_each: Iterable[Any] | None = None,
        mono: bool = False,
        wanted: Iterable[str] = (),
        speakers: Speakers | None = None,
    ) -> "Request":
        if not (name_sources := vocal_spans is None):
            if spans is not None:
                raise ConfigError("the spans were given in two ways; give only one of the two")
            spans = {"voice": vocal_spans}
        matrix = None if mixing is None else inputs.check_mixing(mixing, recording.channels)
        if mixing_of_each is not None:
            matrix = torch.stack([inputs.check_mixing(own, recording.channels) for own in mixing_of_each])
        sources = inputs.count_sources(n_sources, matrix)
        stems = None if estimates is None else Estimates.checked(estimates, recording, part)
        if stems and sources not in (None, stems.sources):
            raise ConfigError(f"there are estimates of {stems.sources} sources, not of {sources}; give one for each")
        # The caller's own stems are in all channels.
        channels = find_repeats(recording.products, matrix is None) if stems is None and references is None else None
        if channels and len(channels.kept) == 1 == sources:  # there is nothing to tell apart
            channels = None
        if channels and matrix is not None:
            if len(channels.kept) > 1 and matrix[..., channels.kept, :, :].any((-3, -1)).all():
                matrix = matrix[..., channels.kept, :, :]
            else:  # it may be that only some of the sources sound
                channels = None
        return Request(
            recording,
            channels,
            recording.of_channels(channels.kept) if channels else recording,
            stems.sources if stems else sources,
            matrix,
            inputs.check_models(models),
            {} if spans is None else check_spans(spans, recording.seconds),
            None if references is None else inputs.check_references(references, recording.shape),
            stems,
            microphones,
            names,
            name_sources,
            bool(mono),
            tuple(wanted),
            usual_layout(recording.brightness.reshape(-1, recording.channels).mean(0).tolist())
            if speakers is None
            else speakers,
        )

    def with_dead_channels(self) -> "Request":
        """With all its channels, unless some are copies."""
        if self.channels is None or self.channels.copies:
            return self
        return replace(self, channels=None, recording=self.whole)

    def names_in_spans(self, taken: Collection[str] = ()) -> list[str]:
        """What the spans call the sources. Names that are `taken` are of other stems."""
        return [name for name in self.spans if self.spans_name_sources and name not in taken]

    @property
    def centre(self) -> int | None:
        """Which of the channels that count is a surround mix's centre."""
        kept = self.channels.kept if self.channels else range(self.whole.channels)
        live = [self.speakers[index] for index in kept] if self.speakers else []
        return live.index("FC") if "FC" in live and len(live) > 1 else None

    @property
    def per_frequency(self) -> bool:
        return self.mixing is not None and self.mixing.is_complex()
