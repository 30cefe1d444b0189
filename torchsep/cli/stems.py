"""A folder of stems, with the config that made them."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from numpy.typing import NDArray

from torchsep.audio.files import write_audio
from torchsep.errors import InputError
from torchsep.files.atomic import staged

CONFIG_NAME, LABELS_NAME = "config.yaml", "labels.txt"


def write_stems(
    folder: Path,
    stems: Mapping[str, NDArray[Any]],
    rate: int,
    config: Mapping[str, Any],
    inputs: Sequence[Path] = (),
    labels: str | None = None,
) -> None:
    """Write each (channel, sample) stem under its name, over an earlier run's files but no others, nor `inputs`.

    Labels that someone has edited are theirs, and are never replaced.
    """
    names = [f"{name}.wav" for name in stems]
    # Stems left by a run with more sources would spoil the folder's sum.
    earlier, own_labels = _earlier_run(folder)
    stale = [name for name in earlier if name not in names]
    protected = {path.resolve() for path in inputs}
    for name in names + stale:
        if (folder / name).resolve() in protected:
            raise InputError(f"{folder / name} is an input and would be replaced; choose another folder with -o")
    for name in [*names, CONFIG_NAME]:
        if (folder / name).exists() and not (earlier and name in [*earlier, CONFIG_NAME]):
            raise InputError(f"{folder / name} is not from an earlier run; move it, or choose another folder with -o")
    record: dict[str, Any] = {"stems": names}
    if (folder / LABELS_NAME).resolve() in protected:
        # It stays as it is, and counts as ours only if it still was.
        labels = (folder / LABELS_NAME).read_bytes().decode() if own_labels else None
    elif labels is None and own_labels:
        stale.append(LABELS_NAME)
    elif labels is not None and not own_labels and (folder / LABELS_NAME).exists():
        raise InputError(f"{folder / LABELS_NAME} was edited and would be replaced; pass it as --labels, or move it")
    with staged(folder) as stage:
        for name, samples in zip(names, stems.values(), strict=True):
            write_audio(stage / name, samples, rate)
        if labels is not None:
            (stage / LABELS_NAME).write_bytes(labels.encode())
            record["labels_sha256"] = hashlib.sha256(labels.encode()).hexdigest()
        text = yaml.safe_dump({**config, **record}, sort_keys=False, allow_unicode=True)
        (stage / CONFIG_NAME).write_text(text, "utf-8")
    for name in stale:
        (folder / name).unlink(missing_ok=True)


def _earlier_run(folder: Path) -> tuple[list[str], bool]:
    """The stems that an earlier run wrote, and whether its labels are still as it wrote them."""
    try:
        record = yaml.safe_load((folder / CONFIG_NAME).read_bytes())
        stems = [name for name in record["stems"] if re.fullmatch(r"[^/\\\0]+\.wav", name)]
        labels = (folder / LABELS_NAME).read_bytes() if (folder / LABELS_NAME).is_file() else None
        return stems, labels is not None and hashlib.sha256(labels).hexdigest() == record.get("labels_sha256")
    except (OSError, yaml.YAMLError, KeyError, TypeError):
        return [], False
