"""The stems that `--only` and `--remix` name."""

from argparse import Namespace

from torchsep.cli.levels import Levels
from torchsep.io.names import stem_meant
from torchsep.runtime.errors import ConfigError, unknown_name


def wanted_stems(arguments: Namespace) -> list[str]:
    return [*filter(None, [arguments.only]), *(arguments.remix.named if arguments.remix else ())]


def find_stem(wanted: str, names: list[str]) -> int:
    if meant := stem_meant(wanted, names):
        return names.index(meant)
    raise unknown_name("stem", wanted, names)


def gains_of(levels: Levels, names: list[str]) -> list[float]:
    named = {find_stem(name, names): gain for name, gain in levels.named.items()}
    if len(named) < len(levels.named):
        raise ConfigError(f"--remix names one stem twice in {', '.join(levels.named)}; give each one level")
    return [named.get(index, levels.rest) for index in range(len(names))]
