"""NIST's formats, which have a line for each turn (RTTM), word (CTM) or utterance (STM) of one or more recordings."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from torchsep.io.labels.cues import Span, TimedCue, checked_span
from torchsep.io.text import parse_number
from torchsep.runtime.errors import InputError

Entry = TypeVar("Entry")
_TURN = re.compile(r"^[ \t]*SPEAKER[ \t].*[ \t]<NA>", re.IGNORECASE | re.MULTILINE)
# The other kinds of line in RTTM.
_OTHERS = {"SEGMENT", "NOSCORE", "NO_RT_METADATA", "LEXEME", "NON-LEX", "NON-SPEECH", "FILLER", "EDIT", "IP", "CB"}
_OTHERS |= {"A/P", "SU", "SPKR-INFO"}
_CHANNEL = re.compile(r"[0-9A-D]")
_NO_WORD = re.compile(r"<(?!unk>).*>|\[.*\]|!?SIL|sil|sp")
_NO_UTTERANCE = {"ignore_time_segment_in_scoring", "inter_segment_gap", "excluded_region"}
UNKNOWN = {"<NA>", "NA", "null", "unknown"}


def is_rttm(text: str) -> bool:
    return bool(_TURN.search(text))


def is_ctm(text: str) -> bool:
    return _fits(text, times_at=2)


def is_stm(text: str) -> bool:
    return _fits(text, times_at=3)


def read_rttm(path: Path, text: str, recording: str) -> list[TimedCue]:
    recordings: dict[str, list[TimedCue]] = {}
    for number, fields in _lines(text):
        if fields[0].upper() in _OTHERS:
            continue
        if fields[0].upper() != "SPEAKER" or len(fields) < 8:
            raise InputError(
                f"{path}, line {number} is no turn; one reads SPEAKER talk 1 0.5 2.0 <NA> <NA> ann <NA> <NA>"
            )
        # A recording's name may hold spaces, though it should not. The times stand before the first two <NA>.
        end = next((n for n in range(5, len(fields) - 2) if fields[n] == fields[n + 1] == "<NA>"), 5)
        span = _lasting(path, number, fields[end - 2 : end])
        if not (name := _name(fields[end + 2 :])):
            raise InputError(f"{path}, line {number}: this turn has no name; give one in the eighth field")
        recordings.setdefault("_".join(fields[1 : end - 3]), []).append(TimedCue(*span, name))
    return _of_recording(path, recordings, recording)


def read_ctm(path: Path, text: str, recording: str) -> list[TimedCue]:
    """A word's speaker is in the eighth field. Without that, each channel of several is a speaker, as in a call."""
    recordings: dict[str, list[tuple[str, TimedCue]]] = {}
    for number, fields in _lines(text):
        if len(fields) < 5:
            raise InputError(f"{path}, line {number} is no word of a CTM file; one reads talk 1 0.5 0.3 hello")
        if not _NO_WORD.fullmatch(fields[4]) and fields[6:7] not in (["non-lex"], ["noscore"]):
            speaker = "" if len(fields) < 8 or fields[7] in UNKNOWN else " ".join(fields[7:])
            cue = TimedCue(*_lasting(path, number, fields[2:4]), speaker)
            recordings.setdefault(fields[0], []).append((fields[1], cue))
    words = _of_recording(path, recordings, recording)
    if any(cue.speaker for _, cue in words) or len({channel for channel, _ in words}) == 1:
        return [cue for _, cue in words]
    return [cue._replace(speaker=channel) for channel, cue in words]


def read_stm(path: Path, text: str, recording: str) -> list[TimedCue]:
    recordings: dict[str, list[TimedCue]] = {}
    for number, fields in _lines(text):
        times = [time for field in fields[3:5] if (time := parse_number(field)) is not None]
        if len(times) < 2:
            raise InputError(
                f"{path}, line {number} is no utterance of an STM file; one reads talk 1 ann 0.5 2.5 hello"
            )
        if not _NO_UTTERANCE & {field.lower() for field in fields}:
            recordings.setdefault(fields[0], []).append(
                TimedCue(*checked_span(path, f"line {number}", *times), fields[2])
            )
    return _of_recording(path, recordings, recording)


def format_rttm(recording: str, spans: Mapping[str, Sequence[Span]]) -> str:
    """In the order of time."""
    turns = sorted((start, end, _one_word(name)) for name, pairs in spans.items() for start, end in pairs)
    return "".join(
        f"SPEAKER {_one_word(recording)} 1 {start:.3f} {end - start:.3f} <NA> <NA> {name} <NA> <NA>\n"
        for start, end, name in turns
    )


def _lines(text: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(text.split("\n"), 1):
        if (fields := line.split()) and not fields[0].startswith((";", "#")):
            yield number, fields


def _fits(text: str, times_at: int) -> bool:
    """Whether it opens with a recording and a channel, and has two times further on. A table opens with a time."""
    _, fields = next(_lines(text), (0, []))
    times = fields[times_at : times_at + 2]
    return (
        len(fields) >= 5
        and not re.fullmatch(r"\d{0,4}([.,:]\d*)*[,;]?", fields[0])
        and bool(_CHANNEL.fullmatch(fields[1]))
        and None not in map(parse_number, times)
        and not all(time.isdigit() for time in times)
    )


def _lasting(path: Path, line: int, fields: list[str]) -> Span:
    start, length = map(parse_number, fields)
    if start is None or length is None or not (start >= 0 and length >= 0 and start + length < math.inf):
        times = " and ".join(map(repr, fields))
        raise InputError(f"{path}, line {line}: {times} are not a start and a length in seconds; correct them")
    return start, round(start + length, 6) if length else start


def _of_recording(path: Path, recordings: Mapping[str, list[Entry]], recording: str) -> list[Entry]:
    if len(recordings) > 1 and _one_word(recording) not in recordings:
        raise InputError(
            f"{path} holds the lines of {len(recordings)} recordings, and none is named {_one_word(recording)}; "
            "keep the lines of this one"
        )
    return recordings.get(_one_word(recording), next(iter(recordings.values()), []))


def _name(fields: list[str]) -> str:
    """From the eighth field on. Someone may have typed a name of several words before the two optional numbers."""
    words = list(fields)
    for _ in range(2):
        if len(words) > 1 and (words[-1] == "<NA>" or parse_number(words[-1]) is not None):
            words.pop()
    return " ".join(word for word in words if word != "<NA>")


def _one_word(name: str) -> str:
    return "_".join(name.encode(errors="replace").decode().split()) or "_"
