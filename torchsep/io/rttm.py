"""RTTM, in which diarisers write who speaks when: a line for each turn, with its recording, start, length and name."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from torchsep.io.labels import Span
from torchsep.io.text import parse_number, read_text
from torchsep.runtime.errors import InputError

_TURN = re.compile(r"[ \t]*SPEAKER[ \t].*[ \t]<NA>", re.IGNORECASE)
# The other kinds of line in NIST's specification.
_OTHERS = {"SEGMENT", "NOSCORE", "NO_RT_METADATA", "LEXEME", "NON-LEX", "NON-SPEECH", "FILLER", "EDIT", "IP", "CB"}
_OTHERS |= {"A/P", "SU", "SPKR-INFO"}


def is_rttm(path: Path) -> bool:
    return path.suffix.lower() == ".rttm" or any(map(_TURN.match, read_text(path).split("\n")))


def read_rttm(path: Path, recording: str) -> dict[str, list[Span]]:
    """Each name's turns, in the order in which the names appear. If it is of several recordings, those of this one."""
    recordings: dict[str, dict[str, list[Span]]] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        fields = line.split()
        if not fields or fields[0].startswith((";", "#")) or fields[0].upper() in _OTHERS:
            continue
        if fields[0].upper() != "SPEAKER" or len(fields) < 8:
            raise InputError(
                f"{path}, line {number} is no turn; one reads SPEAKER talk 1 0.5 2.0 <NA> <NA> ann <NA> <NA>"
            )
        # A recording's name may hold spaces, though it should not. The times stand before the first two <NA>.
        end = next((n for n in range(5, len(fields) - 2) if fields[n] == fields[n + 1] == "<NA>"), 5)
        start, length = (parse_number(field) for field in fields[end - 2 : end])
        if start is None or length is None or not (start >= 0 and 0 <= length < math.inf and start < math.inf):
            times = " and ".join(map(repr, fields[end - 2 : end]))
            raise InputError(f"{path}, line {number}: {times} are not a start and a length in seconds; correct them")
        if not (name := _name(fields[end + 2 :])):
            raise InputError(f"{path}, line {number}: this turn has no name; give one in the eighth field")
        turns = recordings.setdefault("_".join(fields[1 : end - 3]), {})
        if length:
            turns.setdefault(name, []).append((start, round(start + length, 6)))
    if len(recordings) > 1 and _one_word(recording) not in recordings:
        raise InputError(
            f"{path} holds the turns of {len(recordings)} recordings, and none is named {_one_word(recording)}; "
            "keep the lines of this one"
        )
    return recordings.get(_one_word(recording), next(iter(recordings.values()), {}))


def format_rttm(recording: str, spans: Mapping[str, Sequence[Span]]) -> str:
    """In the order of time."""
    turns = sorted((start, end, _one_word(name)) for name, pairs in spans.items() for start, end in pairs)
    return "".join(
        f"SPEAKER {_one_word(recording)} 1 {start:.3f} {end - start:.3f} <NA> <NA> {name} <NA> <NA>\n"
        for start, end, name in turns
    )


def _name(fields: list[str]) -> str:
    """From the eighth field on. Someone may have typed a name of several words before the two optional numbers."""
    words = list(fields)
    for _ in range(2):
        if len(words) > 1 and (words[-1] == "<NA>" or parse_number(words[-1]) is not None):
            words.pop()
    return " ".join(word for word in words if word != "<NA>")


def _one_word(name: str) -> str:
    return "_".join(name.encode(errors="replace").decode().split()) or "_"
