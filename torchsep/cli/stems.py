"""A folder of stems, with the config that made them."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from numpy.typing import NDArray

from torchsep.audio.files import write_audio
from torchsep.errors import InputError
from torchsep.files.atomic import staged

CONFIG_NAME = "config.yaml"


def write_stems(
    folder: Path, stems: Mapping[str, NDArray[Any]], rate: int, config: Mapping[str, Any], inputs: Sequence[Path] = ()
) -> None:
    """Write each (channel, sample) stem under its name, over an earlier run's files but no others, nor `inputs`."""
    names = [f"{name}.wav" for name in stems]
    # Stems left by a run with more sources would spoil the folder's sum.
    earlier = _earlier_stems(folder)
    stale = [name for name in earlier if name not in names]
    protected = {path.resolve() for path in inputs}
    for name in names + stale:
        if (folder / name).resolve() in protected:
            raise InputError(f"{folder / name} is an input and would be replaced; choose another folder with -o")
    for name in [*names, CONFIG_NAME]:
        if (folder / name).exists() and not (earlier and name in [*earlier, CONFIG_NAME]):
            raise InputError(f"{folder / name} is not from an earlier run; move it, or choose another folder with -o")
    with staged(folder) as stage:
        for name, samples in zip(names, stems.values(), strict=True):
            write_audio(stage / name, samples, rate)
        text = yaml.safe_dump({**config, "stems": names}, sort_keys=False, allow_unicode=True)
        (stage / CONFIG_NAME).write_text(text, "utf-8")
    for name in stale:
        (folder / name).unlink(missing_ok=True)


def _earlier_stems(folder: Path) -> list[str]:
    try:
        listed = yaml.safe_load((folder / CONFIG_NAME).read_bytes())["stems"]
        return [name for name in listed if re.fullmatch(r"[^/\\\0]+\.wav", name)]
    except (OSError, yaml.YAMLError, KeyError, TypeError):
        return []
