"""What `auto` makes of what it hears, where only the audio can tell."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from torchsep.models.listening.classifier import CLASSES, CLOSE, PANNED, ROOM, SONG, TALK
from torchsep.pipeline.request import Request
from torchsep.pipeline.survey import Survey
from torchsep.pipeline.turns import are_turns

BY_SOUND = {SONG: "voice", TALK: "speech"}
# Roughly the decibels that are lost if a recording of a class is taken for each of the CLASSES. The song's network also
# keeps talk, while that for speech drops much singing.
HARM = {
    SONG: (0, 5, 9, 9, 9),
    TALK: (1.5, 0, 8, 8, 10),
    ROOM: (7, 7, 0, 1, 7),
    CLOSE: (12, 12, 1, 0, 5),
    PANNED: (10, 10, 5, 5, 0),
}
# Another class is named from this probability on.
DOUBT = 0.1
# A shorter recording has too few turns to tell that they are taken.
LEAST_MEETING_SECONDS = 11
# What each class is called, and the method to ask for if it was not chosen.
NAMES = {
    SONG: ("a produced song", "voice"),
    TALK: ("talk from one place", "speech"),
    ROOM: ("a room", "room"),
    CLOSE: ("close microphones", "close-mics"),
    PANNED: ("cleanly panned sources", "panned"),
}
CLOSE_WORDS = "each source seems to have a microphone of its own: method=close-mics gives one clean track for each"
COUNT_WORDS = "if the count is wrong, give --sources"


class Guess(NamedTuple):
    method: str | None  # None if it depends on how many sources stand in places of their own
    words: str | None = None  # what it was taken for, and how to overrule that
    sources: int | None = None  # if that is settled
    room: bool = False
    probabilities: dict[str, float] | None = None  # of the classes, if it had to choose among them


def least_harmful(probabilities: Mapping[str, float], among: Sequence[str] = CLASSES) -> str:
    def harm(choice: str) -> float:
        return sum(chance * HARM[kind][CLASSES.index(choice)] for kind, chance in probabilities.items())

    return min(among, key=harm)


def heard_as(survey: Survey) -> str:
    """The class to act on. Tracks that were joined are microphones, unless they are a mix that is now in step."""
    kind = least_harmful(survey.hearing.probabilities)
    if survey.microphones and (kind != SONG or any(survey.hearing.delayed)):
        return ROOM
    return kind if kind in BY_SOUND else ROOM if survey.scene.room else PANNED


def listen_by_sound(survey: Survey, suits: Callable[[str], bool]) -> Guess:
    """Between a song and talk, for audio without positions, or for a caller who wants a voice."""
    if not suits(BY_SOUND[TALK]):  # the overrides are meant for the method of songs
        return Guess(BY_SOUND[SONG])
    if not suits(BY_SOUND[SONG]):
        return Guess(BY_SOUND[TALK])
    heard = survey.hearing.probabilities
    # Most rooms hold talk, and most panned mixes music.
    chances = {SONG: heard[SONG] + heard[PANNED], TALK: heard[TALK] + heard[ROOM] + heard[CLOSE]}
    kind = least_harmful(chances, [*BY_SOUND])
    return Guess(BY_SOUND[kind], _words(kind, chances, survey), probabilities=heard)


def listen(request: Request, survey: Survey, asked: int | None, suits: Callable[[str], bool]) -> Guess:
    """With a count that was `asked` for, it goes by positions.

    The caller's overrides outrank what is heard: a method that they do not suit gives way to one that they do.
    """
    if asked is not None:
        if _is_meeting(request, survey, asked) and suits("meeting"):
            return Guess("meeting", _in_a_room(survey), room=True)
        if asked == 1 and request.sources is None and survey.scene.room and suits("talker"):  # the spans name one
            return Guess("talker", room=True)
        return Guess(None, _in_a_room(survey))
    kind, heard = heard_as(survey), survey.hearing.probabilities
    if not suits(NAMES[kind][1]):
        if method := next(filter(suits, BY_SOUND.values()), None):
            return Guess(method, probabilities=heard)
        if kind in BY_SOUND:
            placed = suits(NAMES[ROOM if survey.scene.room else PANNED][1])
            return Guess(None if placed else BY_SOUND[SONG], probabilities=heard)
    if kind in BY_SOUND:
        words = _words(kind, heard, survey, "to separate it by position, give --sources")
        return Guess(BY_SOUND[kind], words, probabilities=heard)
    if _is_meeting(request, survey, None) and suits("meeting"):
        return Guess("meeting", _in_a_room(survey, "heard a conversation", COUNT_WORDS), None, True, heard)
    if survey.count.sources > 1:
        words = _words(kind, heard, survey, "if it is a song, set method=voice")
        return Guess(None, _in_a_room(survey, words, COUNT_WORDS), probabilities=heard)
    if survey.scene.room and suits("talker"):
        return Guess("talker", "heard one talker; if there are more, give --sources", 1, True, heard)
    return Guess(BY_SOUND[SONG], "heard sound in one position", probabilities=heard)


def _words(kind: str, chances: Mapping[str, float], survey: Survey, otherwise: str = "") -> str:
    """In doubt, it names the likeliest other class in place of what to do `otherwise`."""
    alike = (ROOM, CLOSE) if kind == ROOM else (kind,)
    other = max((name for name in chances if name not in alike), key=chances.__getitem__)
    if chances[other] < DOUBT:
        return "; ".join(filter(None, [f"heard {NAMES[kind][0]}", otherwise]))
    name, method = NAMES[other]
    method = "array" if other == ROOM and survey.recording.channels > 2 else method
    return f"heard {NAMES[kind][0]}, but it may be {name} ({chances[other]:.0%}): for that, set method={method}"


def _in_a_room(survey: Survey, *words: str) -> str | None:
    return "; ".join([*words, *[CLOSE_WORDS] * survey.close_microphones]) or None


def _is_meeting(request: Request, survey: Survey, asked: int | None) -> bool:
    seconds = request.recording.seconds
    if request.mixing is not None or request.references is not None or not survey.scene.room:
        return False
    if request.spans and len(request.spans) == asked:
        return are_turns(request.spans, seconds)
    if seconds < LEAST_MEETING_SECONDS or asked == 1:
        return False
    return all(turns.are_taken and 2 * len(turns.shares) > (asked or 0) for turns in survey.turns)
