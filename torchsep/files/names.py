"""Names for files that must not collide."""

from collections.abc import Iterable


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
