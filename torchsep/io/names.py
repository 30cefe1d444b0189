"""What the names of stems say, and names that must not collide."""

import os
import re
from collections.abc import Iterable, Sequence

VOICE_WORDS = {"vocal", "vocals", "voice", "voices", "vox", "bgvox", "singer", "singing", "choir", "acapella"}
MIXTURES, ACCOMPANIMENTS = ("mixture", "mix", "linear mixture"), ("accompaniment", "no vocals", "instrumental")
_DEVICE = re.compile(r"CON|PRN|AUX|NUL|CON(IN|OUT)\$|(COM|LPT)[0-9\xb9\xb2\xb3]", re.IGNORECASE)


def stem_words(name: str) -> str:
    """In lower case, without digits and punctuation."""
    return " ".join(re.findall(r"[^\W\d_]+", name.lower()))


def is_voice(name: str) -> bool:
    words = stem_words(name)
    return not words.endswith(ACCOMPANIMENTS) and bool(VOICE_WORDS & {*words.split()})


def stem_meant(wanted: str, names: Sequence[str]) -> str | None:
    """The one of these that a user means. Demucs's vocals and no_vocals are our voice and music."""
    if same := [name for name in names if name.casefold() == wanted.casefold()]:
        return same[0]
    voices = [name for name in names if is_voice(name) and is_voice(wanted)]
    meant = voices or ["music"] * ("music" in names and stem_words(wanted) in ACCOMPANIMENTS)
    return meant[0] if len(meant) == 1 else None


def file_name(name: str, portable: bool = False) -> str:
    """The name as a file's, without its extension. On Windows, or to be `portable`, without what Windows forbids.

    A name that no system could give a file, as a label or a model file may hold, is always made portable.
    """
    portable |= bool(re.search(r"[/\0\x1b]", name)) or len(name.encode(errors="replace")) > 251
    if not portable and os.name != "nt":
        return name
    name = re.sub(r'[<>:"/\\|?*\x00-\x1f]', "_", name)
    if portable:  # a leading dot would hide it, and a name has at most 255 bytes
        name = name.lstrip(". ").encode(errors="replace")[:200].decode(errors="ignore")
    name = name.rstrip(". ") or "_"
    return f"_{name}" if _DEVICE.fullmatch(name.partition(".")[0].rstrip()) else name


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
