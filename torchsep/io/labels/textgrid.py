"""Praat's TextGrids, in the long, the short and the chronological text form.

All three are a run of numbers, quoted texts and flags. Whatever else stands between them is a comment.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from torchsep.io.labels.cues import TimedCue, checked_span
from torchsep.io.labels.sections import says_sung
from torchsep.io.text import parse_number
from torchsep.runtime.errors import InputError

Value = TypeVar("Value", str, float)
CHRONOLOGICAL = "Praat chronological TextGrid text file"
_TOKEN = re.compile(r'"((?:[^"]+|"")*+)"|!.*|[^\s="]+')
# What aligners, and Praat's own search for silences, write in a pause.
PAUSES = {"", "sil", "sp", "silent", "silence", "<sil>", "<eps>", "<p:>", "#", "_", "<silence>"}
_OF_NAMES = re.compile(r"speakers?|talkers?|who|diari[sz]ation", re.IGNORECASE)
# Aligners and ELAN give a speaker several tiers, such as "Ann - words" and "words@Ann".
_OF_A_SPEAKER = re.compile(r"^[\w-]+@|( - |[_:])?\b(words?|phones?|phonemes?|syllables?|utterances?)$", re.IGNORECASE)


@dataclass
class Tier:
    holds_intervals: bool  # or else points
    name: str
    cues: list[TimedCue] = field(default_factory=list)


class Values:
    """The file's numbers and texts, in turn."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.rest = path, _values(text)
        self.next = next(self.rest, None)

    def take(self, kind: type[Value]) -> Value:
        if not isinstance(value := self.next, kind):
            found = "ends" if value is None else f"has {value!r}"
            wanted = "text" if kind is str else "number"
            raise InputError(f"{self.path} {found} where a TextGrid has a {wanted}; save it again from Praat")
        self.next = next(self.rest, None)
        return value

    def count(self) -> range:
        return range(int(min(max(self.take(float), 0), 2**31)))

    def tier(self) -> Tier:
        kind, name, _, _ = self.take(str), self.take(str), self.take(float), self.take(float)
        return Tier(kind == "IntervalTier", name.strip())

    def add_to(self, tier: Tier) -> None:
        start = self.take(float)
        end, label = self.take(float) if tier.holds_intervals else start, " ".join(self.take(str).split())
        if tier.holds_intervals and label.lower() not in PAUSES:
            tier.cues.append(TimedCue(*checked_span(self.path, f"tier {tier.name!r}", start, end), label=label))


def is_textgrid(text: str) -> bool:
    return bool(re.match(rf'\s*(File type\s*=\s*)?"(ooTextFile|{CHRONOLOGICAL})', text))


def read_textgrid(path: Path, text: str, recording: str) -> list[TimedCue]:
    """A tier headed "speaker" holds the names. Otherwise each of several tiers is a speaker, or an instrument."""
    tiers = [tier for tier in _tiers(Values(path, text)) if tier.cues]
    if headed := [tier for tier in tiers if _OF_NAMES.fullmatch(tier.name)]:
        return [cue._replace(speaker=cue.label) for cue in headed[0].cues]
    owners = [_OF_A_SPEAKER.sub("", tier.name).strip() for tier in tiers]
    if len(set(owners)) == 1 and says_sung(owners[0]) is not False:
        return tiers[0].cues
    return [cue._replace(speaker=owner) for owner, tier in zip(owners, tiers, strict=True) for cue in tier.cues]


def _tiers(values: Values) -> list[Tier]:
    chronological = values.take(str) == CHRONOLOGICAL
    if not chronological and (kind := values.take(str)) != "TextGrid":
        raise InputError(f"{values.path} holds Praat's {kind}, and no TextGrid; save the TextGrid as a text file")
    values.take(float), values.take(float)
    tiers = []
    for _ in () if values.next is None else values.count():
        tiers.append(values.tier())
        for _ in () if chronological else values.count():
            values.add_to(tiers[-1])
    while chronological and values.next is not None:
        if not 1 <= (number := values.take(float)) <= len(tiers):
            raise InputError(f"{values.path} has no tier {number:g}; save it again from Praat")
        values.add_to(tiers[int(number) - 1])
    if values.next is not None:
        raise InputError(f"{values.path} holds more than its sizes say; save it again from Praat")
    return tiers


def _values(text: str) -> Iterator[str | float]:
    for token in _TOKEN.finditer(text):
        if token[1] is not None:
            yield token[1].replace('""', '"')
        elif (number := parse_number(token[0])) is not None:
            yield number
