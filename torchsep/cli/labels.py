"""`--labels`: a file of spans, read as the method that will run understands it."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchsep.config.method import Settings
from torchsep.io.labels.cues import Span
from torchsep.io.labels.files import NAME_WORDS, LabelFile
from torchsep.io.labels.sections import says_sung
from torchsep.layers.chain import listed
from torchsep.models.trained import Model
from torchsep.models.voice.stems import VOICE, VOICE_AND_MUSIC
from torchsep.pipeline.inputs import MAX_SOURCES
from torchsep.runtime.errors import InputError


@dataclass(frozen=True)
class GivenLabels:
    spans: dict[str, list[Span]]
    sung: bool  # whether they were read as a song's, whose labels may be lyrics or the names of sections
    reading: str
    of_talkers: "GivenLabels | None" = None  # the reading if the audio is not a song

    @staticmethod
    def read(arguments: Namespace, settings: Settings, models: Sequence[Model], recording: str) -> "GivenLabels":
        path, song = arguments.labels, _are_for_a_song(arguments, settings, models)
        open_to_talkers = song and not settings.method and not models
        file = LabelFile.read(path, recording)
        singers = [name for name in file.speakers if says_sung(name)]
        if not song or (open_to_talkers and len(file.speakers) > 1 and len(singers) != 1):
            return _named(path, file.by_name())
        labels = file.sung()
        try:
            talkers = _if_a_cast(_named(path, file.by_name())) if open_to_talkers else None
        except InputError:  # some span has no name
            talkers = None
        return GivenLabels({VOICE: labels.spans}, True, labels.reading, talkers)

    def for_audio(self, hears_talkers: Callable[[], bool]) -> "GivenLabels":
        return self.of_talkers if self.of_talkers and hears_talkers() else self

    def as_argument(self, start: float, seconds: float | None) -> dict[str, Any]:
        """For `Request.checked`, if the recording begins at `start` in its file and is cut after `seconds`."""

        def moved(spans: list[Span]) -> list[Span]:
            shifted = [(first - start, last - start) for first, last in spans]
            if seconds is None:
                return shifted
            return [(max(first, 0), min(last, seconds)) for first, last in shifted if last > 0 and first < seconds]

        spans = {name: moved(pairs) for name, pairs in self.spans.items()}
        return {"vocal_spans": spans[VOICE]} if self.sung else {"spans": spans}


def _named(path: Path, spans: dict[str, list[Span]]) -> GivenLabels:
    if not spans:
        raise InputError(f"{path} holds no spans; each line needs a start, an end and a stem's name")
    return GivenLabels(spans, False, f"the spans of {listed(map(repr, spans))}")


def _if_a_cast(labels: GivenLabels) -> GivenLabels | None:
    """None unless they could be people's names."""
    names = all(says_sung(name) is None and len(name.split()) <= NAME_WORDS for name in labels.spans)
    return labels if names and len(labels.spans) <= MAX_SOURCES else None


def _are_for_a_song(arguments: Namespace, settings: Settings, models: Sequence[Model]) -> bool:
    if settings.method:
        return settings.method.needs.stems == VOICE_AND_MUSIC
    if named := [model.stems for model in models if model.stems]:
        return named[0] == VOICE_AND_MUSIC
    return arguments.sources in (None, 2) and not arguments.mixing and len(models) in (0, 2)
