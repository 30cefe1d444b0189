"""What `auto` takes a recording for, where only the audio can tell."""

from collections.abc import Callable
from typing import NamedTuple

from torchsep.layers.voice.listening import is_song, is_speech
from torchsep.pipeline.request import Request
from torchsep.pipeline.survey import Survey
from torchsep.pipeline.turns import are_turns

# A shorter recording has too few turns to tell that they are taken.
LEAST_MEETING_SECONDS = 11
CLOSE = "each source seems to have a microphone of its own: method=close-mics gives one clean track for each"


class Guess(NamedTuple):
    method: str | None  # None if it depends on how many sources stand in places of their own
    words: str | None = None  # what it was taken for, and how to overrule that
    sources: int | None = None  # if that is settled


def listen(request: Request, survey: Survey, asked: int | None, suits: Callable[[str], bool]) -> Guess:
    """With a count that was `asked` for, it is no song.

    The methods for talkers are picked only if the caller's overrides suit them, so that those of `room` keep working.
    """
    if asked is None and not hears_places(survey):
        one = "" if survey.scene.room or survey.scene.sources > 1 else ", or sound in one position"
        return Guess("voice", f"heard a produced song{one}; to separate it by position, give --sources")
    if _is_meeting(request, survey, asked) and suits("meeting"):
        return _in_a_room(
            "meeting", None if asked else "heard a conversation; if the count is wrong, give --sources", survey
        )
    if asked == 1 and request.sources is None and survey.scene.room and suits("talker"):  # the spans name one
        return Guess("talker")
    if asked is not None:
        return _in_a_room(None, None, survey)
    if survey.count.sources > 1:
        heard = "a room" if survey.scene.room else "cleanly panned sources"
        words = f"heard {heard}; if it is a song, set method=voice, and if the count is wrong, give --sources"
        return _in_a_room(None, words, survey)
    if survey.scene.room and is_speech(survey.short_excerpt) and suits("talker"):
        return Guess("talker", "heard one talker; if there are more, give --sources", 1)
    return Guess("voice", "heard a room with one position; to separate it by position, give --sources")


def hears_places(survey: Survey) -> bool:
    """Whether it is no produced song. A talker straight ahead of an array is as central as a singer, but alone."""
    if not is_song(survey.scene, survey.short_excerpt):
        return True
    return survey.scene.room and survey.recording.channels > 2 and is_speech(survey.short_excerpt)


def _is_meeting(request: Request, survey: Survey, asked: int | None) -> bool:
    seconds = request.recording.seconds
    if request.mixing is not None or request.references is not None or not survey.scene.room:
        return False
    if request.spans and len(request.spans) == asked:
        return are_turns(request.spans, seconds)
    if seconds < LEAST_MEETING_SECONDS or asked == 1:
        return False
    return all(turns.are_taken and 2 * len(turns.shares) > (asked or 0) for turns in survey.turns)


def _in_a_room(method: str | None, words: str | None, survey: Survey) -> Guess:
    return Guess(method, "; ".join(filter(None, [words, CLOSE * survey.close_microphones])) or None)
