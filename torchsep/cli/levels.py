"""`--remix`: the level of each stem, as in voice=0,rest=-12."""

import re
from argparse import ArgumentTypeError
from typing import NamedTuple

REST, MOST_DB = "rest", 60
# A name may hold commas and equals signs, so an entry ends only after a level.
_ENTRY = re.compile(
    r"\s*(\S.*?)\s*=\s*(off|-inf|[-+\N{MINUS SIGN}]?(?:\d+\.?\d*|\.\d+))\s*(?:dB)?\s*(?:,\s*|$)",
    re.IGNORECASE | re.DOTALL,
)
_UNREAD = re.compile(r"=[^=,]*,")


class Levels(NamedTuple):
    named: dict[str, float]  # factors, by the name as it was typed
    rest: float  # that of every other stem


def parse_levels(text: str) -> Levels:
    gains, position = dict[str, float](), 0
    while position < len(text) or not gains:
        if not (entry := _ENTRY.match(text, position)) or _UNREAD.search(entry[1]):
            raise ArgumentTypeError(
                f"cannot read {text[position:]!r}; give each stem a level in dB or off, as in voice=off,{REST}=-3"
            )
        name, level, position = entry[1], entry[2].lower().replace("\N{MINUS SIGN}", "-"), entry.end()
        if (decibels := float("-inf" if level == "off" else level)) > MOST_DB:
            raise ArgumentTypeError(f"{name} cannot be raised by {level} dB; the most is {MOST_DB}")
        if name.casefold() in map(str.casefold, gains):
            raise ArgumentTypeError(f"{name} has two levels; give it one")
        gains[REST if name.casefold() == REST else name] = 10 ** (decibels / 20)
    rest = gains.pop(REST, 1.0)
    return Levels(gains, rest)
