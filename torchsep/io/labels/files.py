"""A label file of any format, read as people's turns or as a song's sung spans."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from torchsep.io.labels import nist, subtitles, sung, tables, textgrid
from torchsep.io.labels.cues import Span, TimedCue, grouped
from torchsep.io.labels.sections import says_sung
from torchsep.io.text import read_text
from torchsep.runtime.errors import InputError

# A label of more words is something that was said, not someone's name.
NAME_WORDS = 3


class Format(NamedTuple):
    suffixes: tuple[str, ...]
    recognises: Callable[[str], bool]
    read: Callable[[Path, str, str], list[TimedCue]]  # from the file, its text and the recording's name


FORMATS = (
    Format((".textgrid",), textgrid.is_textgrid, textgrid.read_textgrid),
    Format((".rttm",), nist.is_rttm, nist.read_rttm),
    Format((".srt", ".vtt"), subtitles.is_subtitles, subtitles.read_subtitles),
    Format((".ctm",), nist.is_ctm, nist.read_ctm),
    Format((".stm",), nist.is_stm, nist.read_stm),
)


@dataclass(frozen=True)
class LabelFile:
    path: Path
    cues: list[TimedCue] | None  # None if it is a table

    @staticmethod
    def read(path: Path, recording: str = "") -> "LabelFile":
        """A file may describe several recordings. Then the one of this name counts."""
        text = read_text(path)
        known = [form for form in FORMATS if form.recognises(text)]
        named = [form for form in FORMATS if path.suffix.lower() in form.suffixes]
        if not (forms := [form for form in named if form in known] or known or named):
            return LabelFile(path, None)
        return LabelFile(path, [cue for cue in forms[0].read(path, text, recording) if cue.end > cue.start])

    @property
    def speakers(self) -> dict[str, list[Span]]:
        """The turns of those whom the file itself calls speakers."""
        return grouped((cue.speaker, cue) for cue in self.cues or ())

    def by_name(self) -> dict[str, list[Span]]:
        """Each speaker's spans, or else each label's."""
        if self.cues is None:
            return tables.spans_by_name(self.path)
        if self.speakers or not self.cues:
            return self.speakers
        if not all(0 < len(cue.label.split()) <= NAME_WORDS for cue in self.cues):
            raise InputError(f"{self.path} does not say who speaks; name the speakers, as in 'Ann: Hello' or in RTTM")
        return grouped((cue.label, cue) for cue in self.cues)

    def sung(self) -> sung.Labels:
        if self.cues is None:
            return sung.parse_labels(self.path)
        if singers := {name for name in self.speakers if says_sung(name)}:
            return sung.of_cues([cue for cue in self.cues if cue.speaker in singers])
        return sung.of_cues(self.cues)
