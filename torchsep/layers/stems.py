"""The stems of a separation."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, get_args

Role = Literal["source", "noise", "reverberation"]
ROLES: tuple[Role, ...] = get_args(Role)


@dataclass(frozen=True)
class Stem:
    """One part of a recording.

    Attributes:
        name: What the result and its file call it.
        role: "source", steady "noise" or late "reverberation".
        kept: Whether it is in the result. If not, the sources share it at the end of the stack.
    """

    name: str
    role: Role = "source"
    kept: bool = True


def numbered(count: int) -> tuple[Stem, ...]:
    """Sources of which nothing is known but their number."""
    return tuple(Stem(f"source_{number}") for number in range(1, count + 1))


def extended(stems: Iterable[Stem], added: Stem) -> tuple[Stem, ...]:
    """With a stem of noise or reverberation, in the order of the roles. A second one of a role joins the first."""
    listed = list(stems)
    joined = next((stem for stem in listed if stem.role == added.role and stem.kept), added)
    return tuple(sorted([*(x for x in listed if x.role != added.role), joined], key=lambda x: ROLES.index(x.role)))
