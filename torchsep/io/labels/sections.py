"""Whether a label's words say that someone sings."""

import re

from torchsep.io.names import VOICE_WORDS, stem_words

YES, NO = {"1", "yes", "y", "true", "t", "x", "ja", "oui", "si", "sí"}, {"0", "no", "n", "false", "f", "nein", "non"}
SINGING = VOICE_WORDS | {"sing", "sings", "sung", "voc", "cappella", "rap", "lyrics", "scat", "speech", "spoken"}
SUNG_PARTS = {"verse", "chorus", "prechorus", "refrain", "hook"}
# These name a part without singing, whatever else a short label says.
UNSUNG_PARTS = {"intro", "introduction", "outro", "solo", "solos", "interlude", "instrumental", "instr", "inst"}
# These may be words of the lyrics, so they count only where the label has no others.
UNSUNG_WORDS = {
    *("music", "silence", "silent", "pause", "rest", "break", "riff", "fill", "fade", "fadeout", "noise", "applause"),
    *("guitar", "guitars", "piano", "keys", "organ", "synth", "bass", "drum", "drums", "strings", "violin", "sax"),
    *("saxophone", "trumpet", "horns", "brass", "flute", "band", "orchestra", "accompaniment", "count", "tuning"),
}
FILLERS = {"and", "only", "in", "out", "part", "section", "a", "b", "c", "d", "i", "ii", "iii", "iv", "st", "nd", "rd"}
SHORT_WORDS = 4
_DENIED = re.compile(r"\b(no|non|not|without|w o|un) ?(vocals?|voice[sd]?|vox|sing(ing|er)?|sung|lyrics)\b")


def says_sung(label: str) -> bool | None:
    """None if it does not say, as a line of the lyrics does not."""
    text = stem_words(label)
    words = set(text.split()) - FILLERS
    if len(words) > SHORT_WORDS:
        return None
    if _DENIED.search(text):
        return False
    if words & SINGING:
        return True
    if words & SUNG_PARTS and "instrumental" not in words:
        return True
    return False if words & UNSUNG_PARTS or (words and words <= UNSUNG_WORDS) else None


def yes_or_no(cell: str) -> bool | None:
    word = re.sub(r"[.,]0+$", "", cell.lower())
    return True if word in YES else False if word in NO else None
