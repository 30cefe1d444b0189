"""The stems that `--only` and `--remix` name."""

from argparse import Namespace

from torchsep.cli.levels import Levels
from torchsep.io.names import ACCOMPANIMENTS, is_voice, stem_words
from torchsep.models.network.weights import METHODS
from torchsep.runtime.errors import ConfigError, unknown_name


def usual_method(arguments: Namespace) -> str:
    """The one method that has all these stems, unless something else may name the stems."""
    if arguments.model or arguments.labels or arguments.estimates or arguments.join or arguments.mixing:
        return "auto"
    wanted = [*filter(None, [arguments.only]), *(arguments.remix.named if arguments.remix else ())]
    methods = [method for stems, method in METHODS.items() if all(_meant(name, list(stems)) for name in wanted)]
    return methods[0] if len(methods) == 1 else "auto"


def find_stem(flag: str, wanted: str, names: list[str]) -> int:
    if meant := _meant(wanted, names):
        return names.index(meant)
    if is_voice(wanted) and names[0] == "source_1":
        raise ConfigError(f"{flag} names no stem {wanted!r}, as this was not heard as a song; add method=voice")
    raise unknown_name("stem", wanted, names)


def gains_of(levels: Levels, names: list[str]) -> list[float]:
    named = {find_stem("--remix", name, names): gain for name, gain in levels.named.items()}
    if len(named) < len(levels.named):
        raise ConfigError(f"--remix names one stem twice in {', '.join(levels.named)}; give each one level")
    return [named.get(index, levels.rest) for index in range(len(names))]


def _meant(wanted: str, names: list[str]) -> str | None:
    """Demucs's vocals and no_vocals are our voice and music."""
    if same := [name for name in names if name.casefold() == wanted.casefold()]:
        return same[0]
    voices = [name for name in names if is_voice(name) and is_voice(wanted)]
    meant = voices or ["music"] * ("music" in names and stem_words(wanted) in ACCOMPANIMENTS)
    return meant[0] if len(meant) == 1 else None
