"""What the names of stems say, and names that must not collide."""

import re
from collections.abc import Iterable

VOICE_WORDS = {"vocal", "vocals", "voice", "voices", "vox", "bgvox", "singer", "singing", "choir", "acapella"}
MIXTURES, ACCOMPANIMENTS = ("mixture", "mix", "linear mixture"), ("accompaniment", "no vocals", "instrumental")


def stem_words(name: str) -> str:
    """In lower case, without digits and punctuation."""
    return " ".join(re.findall(r"[^\W\d_]+", name.lower()))


def is_voice(name: str) -> bool:
    words = stem_words(name)
    return not words.endswith(ACCOMPANIMENTS) and bool(VOICE_WORDS & {*words.split()})


def distinct(names: Iterable[str]) -> list[str]:
    """The names, numbered where two would be one file, as they are on a disk that ignores case."""
    taken: dict[str, str] = {}
    for wanted in names:
        name, number = wanted, 1
        while name.casefold() in taken:
            number += 1
            name = f"{wanted}-{number}"
        taken[name.casefold()] = name
    return list(taken.values())
