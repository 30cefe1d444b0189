"""`--labels`: a file of spans, read as the method that will run understands it."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchsep.config.method import Settings
from torchsep.io.labels import Span, spans_by_name
from torchsep.io.sung_labels import parse_labels
from torchsep.layers.chain import listed
from torchsep.models.trained import Model
from torchsep.models.voice.stems import VOICE, VOICE_AND_MUSIC
from torchsep.runtime.errors import InputError


@dataclass(frozen=True)
class GivenLabels:
    spans: dict[str, list[Span]]
    sung: bool  # whether they were read as a song's, whose labels may be lyrics or the names of sections
    reading: str

    @staticmethod
    def read(arguments: Namespace, settings: Settings, models: Sequence[Model]) -> "GivenLabels":
        if _are_for_a_song(arguments, settings, models):
            labels = parse_labels(arguments.labels)
            return GivenLabels({VOICE: labels.spans}, True, labels.reading)
        if not (spans := spans_by_name(arguments.labels)):
            raise InputError(f"{arguments.labels} holds no spans; each line needs a start, an end and a stem's name")
        return GivenLabels(spans, False, f"the spans of {listed(map(repr, spans))}")

    def as_argument(self, start: float, seconds: float | None) -> dict[str, Any]:
        """For `Request.checked`, if the recording begins at `start` in its file and is cut after `seconds`."""

        def moved(spans: list[Span]) -> list[Span]:
            shifted = [(first - start, last - start) for first, last in spans]
            if seconds is None:
                return shifted
            return [(max(first, 0), min(last, seconds)) for first, last in shifted if last > 0 and first < seconds]

        spans = {name: moved(pairs) for name, pairs in self.spans.items()}
        return {"vocal_spans": spans[VOICE]} if self.sung else {"spans": spans}


def _are_for_a_song(arguments: Namespace, settings: Settings, models: Sequence[Model]) -> bool:
    if settings.method:
        return settings.method.needs.stems == VOICE_AND_MUSIC
    if named := [model.stems for model in models if model.stems]:
        return named[0] == VOICE_AND_MUSIC
    return arguments.sources in (None, 2) and not arguments.mixing and len(models) in (0, 2)
