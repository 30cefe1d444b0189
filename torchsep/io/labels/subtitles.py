"""SubRip (SRT) and WebVTT: cues of a timing line and some lines of text, which may say who speaks."""

import html
import itertools
import re
from pathlib import Path
from typing import NamedTuple

from torchsep.io.labels.cues import Span, TimedCue, checked_span
from torchsep.io.labels.times import check_no_frames, parse_time
from torchsep.runtime.errors import InputError

_TIMING = re.compile(r"^[ \t]*\[?(-?\d[\d:;.,]*)[ \t]*-->[ \t]*([^\s\]]*)\]?(.*)", re.MULTILINE)
_SETTINGS = re.compile(r"\b(vertical|line|position|size|align|region|[XY][12]):\S+")
_MARKUP = re.compile(r"</?[a-zA-Z\d][^<>]*>|\{\\[^{}]*\}")
_VOICE = re.compile(r"<v(?:\.[^\s<>]*)?[ \t]([^<>]+)>")
# Only WebVTT has a place for a speaker's name. Elsewhere people write "Ann:", "[Ann]:" or "[Ann]" before the words.
_NAME = r"([^\W\d_][\w.'\u2019-]*(?: [^\Wa-z][\w.'\u2019-]*){0,2})"
_PREFIXES = (
    re.compile(rf"^(?:>>|-)? ?[\[(]?{_NAME}[\])]? ?[:\uff1a](?!\d|//)", re.MULTILINE),
    re.compile(rf"^(?:>>|-)? ?[\[(]{_NAME}[\])](?= ?\w)", re.MULTILINE),
)
_DESCRIPTION = re.compile(r"\[[^\[\]]*\]|\([^()]*\)")


class Subtitle(NamedTuple):
    span: Span
    marked: str  # its text, with any markup

    @property
    def text(self) -> str:
        return "\n".join(line.strip() for line in html.unescape(_MARKUP.sub("", self.marked)).strip().split("\n"))

    @property
    def is_spoken(self) -> bool:
        """It is not if it only describes a sound, as "[door slams]" does."""
        return bool(re.search(r"\w", _DESCRIPTION.sub("", self.text)))


def is_subtitles(text: str) -> bool:
    return text.lstrip().startswith("WEBVTT") or bool(_TIMING.search(text))


def read_subtitles(path: Path, text: str, recording: str) -> list[TimedCue]:
    subtitles = _subtitles(path, text)
    if not subtitles and text.strip() and not text.lstrip().startswith("WEBVTT"):
        raise InputError(f"{path} holds no subtitles; each needs a line such as 00:00:01,500 --> 00:00:03,000")
    return [
        TimedCue(*subtitle.span, speaker, " ".join(subtitle.text.split()))
        for subtitle, speakers in zip(subtitles, _speakers(subtitles), strict=True)
        for speaker in speakers or [""]
    ]


def _subtitles(path: Path, text: str) -> list[Subtitle]:
    lines, is_vtt = text.split("\n"), text.lstrip().startswith("WEBVTT")
    timings = {number: found for number, line in enumerate(lines) if (found := _TIMING.match(line))}
    subtitles = []
    for number, following in itertools.pairwise([*timings, len(lines)]):
        start, end, rest = timings[number].groups()
        span = checked_span(path, f"line {number + 1}", *(_time(path, number + 1, time) for time in (start, end)))
        body = lines[number + 1 : following]
        if is_vtt:  # an empty line ends a cue, and notes may follow
            body = list(itertools.takewhile(bool, body))
        if body and following < len(lines) and body[-1].strip().isdigit():  # the number of the next cue
            body.pop()
        subtitles.append(Subtitle(span, "\n".join([_SETTINGS.sub("", rest), *body])))
    return subtitles


def _time(path: Path, line: int, text: str) -> float:
    # Some editors put a colon before the milliseconds.
    if (time := parse_time(re.sub(r"(?<=:\d\d):(?=\d{3}$)", ".", text))) is None:
        check_no_frames(path, line, f"{text} {text}")
        raise InputError(f"{path}, line {line}: {text!r} is not a time; one reads 00:00:01,500")
    return time


def _speakers(subtitles: list[Subtitle]) -> list[list[str]]:
    """Who speaks in each."""
    voices = [[" ".join(html.unescape(name).split()) for name in _VOICE.findall(each.marked)] for each in subtitles]
    if any(voices):
        return [list(dict.fromkeys(names)) for names in voices]
    spoken = [subtitle.is_spoken for subtitle in subtitles]
    for prefix in _PREFIXES:
        found = [list(dict.fromkeys(prefix.findall(subtitle.text))) for subtitle in subtitles]
        named = [bool(names) for names in itertools.compress(found, spoken)]
        # A colon in one line of lyrics makes no speaker.
        if any(named) and (named[0] or 2 * sum(named) >= len(named)):
            # Many transcripts name the speaker only where that changes.
            latest = itertools.accumulate(found, lambda before, names: names or before[-1:])
            return [names if speaks else [] for names, speaks in zip(latest, spoken, strict=True)]
    return [[] for _ in subtitles]
