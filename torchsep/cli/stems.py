"""A folder of stems. Its config.yaml says how they were made, and which of the folder's files are ours."""

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from torchsep.io.atomic import Drafts, naming_folder, replacing, staged, sweep
from torchsep.io.yaml_text import load_yaml
from torchsep.runtime.errors import InputError

CONFIG_NAME, LABELS_NAME, REPORT_NAME = "config.yaml", "labels.txt", "report.html"


@dataclass(frozen=True)
class Manifest:
    """What an earlier run says that it wrote."""

    files: list[str] = field(default_factory=list)
    input: str | None = None  # a file: URL, which can spell any name
    request: str | None = None  # a digest of the input and the arguments, once the run is complete
    labels: str | None = None  # a digest of the labels as they were written
    step: str | None = None  # under `srun`, the launch and the arguments

    @staticmethod
    def of(folder: Path) -> "Manifest":
        try:
            run = load_yaml((folder / CONFIG_NAME).read_text("utf-8"))["run"]
            files = [name for name in run["files"] if re.fullmatch(r"[^/\\\0]+\.(wav|flac|mp3|html)", name)]
            facts = (run.get(key) for key in ("input", "request", "labels", "step"))
            return Manifest(files, *(str(fact) if fact else None for fact in facts))
        except (OSError, ValueError, KeyError, TypeError):
            return Manifest()


@dataclass
class Output:
    """The drafts of a run's files, and what else there is to say of it."""

    drafts: Drafts
    config: Mapping[str, Any] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    labels: str | None = None


def is_finished(folder: Path, request: str) -> bool:
    earlier = Manifest.of(folder)
    return earlier.request == request and all((folder / name).is_file() for name in earlier.files)


@contextmanager
def staged_output(folder: Path, files: Sequence[str], protected: set[Path], labelled: bool) -> Iterator[Output]:
    """Drafts these `files`, which replace an earlier run's but no others, nor `protected` ones, given resolved.

    That is checked at once. Labels that someone has edited are theirs, and are never replaced.
    """
    with naming_folder(folder):
        earlier = Manifest.of(folder)
        # Stems left by a run with more sources would spoil the folder's sum.
        stale = [name for name in earlier.files if name not in files]
        _check_files(folder, files, stale, earlier, protected)
        given = (folder / LABELS_NAME).resolve() in protected
        _check_labels(folder, earlier, labelled and not given)
        sweep(folder)
        config = folder / CONFIG_NAME
        with ExitStack() as undo:
            with staged(folder) as drafts:
                yield (output := Output(drafts))
                # They may have been edited while the run went on.
                digest = (
                    earlier.labels if _check_labels(folder, earlier, output.labels is not None and not given) else None
                )
                # If the process is killed among the renames, the next run still knows the files for its own.
                before = config.read_bytes() if config.exists() else None
                _write(
                    config,
                    _dumped({"run": {"files": [*files, *stale], "input": output.facts.get("input"), "labels": digest}}),
                )
                undo.callback(_write, config, before)
                if output.labels is not None and not given:
                    drafts.path(LABELS_NAME).write_bytes(output.labels.encode())
                    digest = _digest(drafts.path(LABELS_NAME))
                elif digest and not given:
                    stale, digest = [*stale, LABELS_NAME], None
                drafts.stale = stale
            undo.pop_all()
        _write(config, _dumped({**output.config, "run": {"files": list(files), **output.facts, "labels": digest}}))


def _check_files(folder: Path, files: Sequence[str], stale: list[str], earlier: Manifest, protected: set[Path]) -> None:
    for name in (*files, *stale):
        if (folder / name).resolve() in protected:
            raise InputError(f"{folder / name} is an input and would be replaced; choose another folder with -o")
    for name in (*files, CONFIG_NAME):
        if (folder / name).exists() and not (earlier.files and name in (*earlier.files, CONFIG_NAME)):
            raise InputError(f"{folder / name} is not from an earlier run; move it, or choose another folder with -o")


def _check_labels(folder: Path, earlier: Manifest, replace: bool) -> bool:
    """Whether the folder holds labels as an earlier run wrote them. It raises if others are to be replaced."""
    path = folder / LABELS_NAME
    ours = path.is_file() and _digest(path) == earlier.labels
    if replace and path.exists() and not ours:
        raise InputError(f"{path} was edited and would be replaced; pass it as --labels, or move it")
    return ours


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _dumped(content: Mapping[str, Any]) -> bytes:
    return yaml.safe_dump(content, sort_keys=False, allow_unicode=True).encode()


def _write(path: Path, content: bytes | None) -> None:
    if content is None:
        return path.unlink()
    with replacing(path) as file:
        file.write(content)
