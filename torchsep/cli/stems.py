"""A folder of stems. Its config.yaml says how they were made, and which of the folder's files are ours."""

import hashlib
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from torchsep.io.atomic import Drafts, naming_folder, replacing, staged, sweep
from torchsep.io.claims import OutputClaim
from torchsep.io.text import read_text
from torchsep.io.yaml_text import load_yaml
from torchsep.runtime.errors import InputError

CONFIG_NAME, LABELS_NAME, TURNS_NAME, REPORT_NAME = "config.yaml", "labels.txt", "turns.rttm", "report.html"
REMIX_NAME = "remix"
_OURS = re.compile(rf"[^/\\\0]+\.(wav|flac|mp3|html)|{REMIX_NAME}\.[^/\\\0]+")
# The texts that people correct, and the key under which the config keeps a digest of each.
EDITABLE = {LABELS_NAME: "labels", TURNS_NAME: "turns"}


@dataclass(frozen=True)
class Manifest:
    """What an earlier run says that it wrote."""

    files: list[str] = field(default_factory=list)
    input: str | None = None  # a file: URL, which can spell any name
    request: str | None = None  # a digest of the input and the arguments, once the run is complete
    step: str | None = None  # under `srun`, the launch and the arguments
    texts: dict[str, str] = field(default_factory=dict)  # a digest of each editable file as it was written

    @staticmethod
    def of(folder: Path) -> "Manifest":
        try:
            run = load_yaml(read_text(folder / CONFIG_NAME))["run"]
            files = [name for name in run["files"] if _OURS.fullmatch(name)]
            source, request, step = (str(run[key]) if run.get(key) else None for key in ("input", "request", "step"))
            return Manifest(
                files, source, request, step, {name: str(run[x]) for name, x in EDITABLE.items() if run.get(x)}
            )
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return Manifest()

    def was_made(self, step: str, source: str) -> bool:
        return (self.step, self.input) == (step, source)


@dataclass
class Output:
    """The drafts of a run's files, and what else there is to say of it."""

    drafts: Drafts
    config: Mapping[str, Any] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)  # of the editable files, by name


def is_finished(folder: Path, request: str) -> bool:
    earlier = Manifest.of(folder)
    return earlier.request == request and all((folder / name).is_file() for name in earlier.files)


@contextmanager
def staged_output(
    folder: Path, claim: OutputClaim, files: Sequence[str], protected: set[Path], texts: Collection[str]
) -> Iterator[Output]:
    """Drafts these `files` in a claimed folder. They replace an earlier run's but no others, nor `protected` ones.

    That is checked at once, for the `texts` that may be written too. One that someone has edited is theirs, and is
    never replaced. The `protected` paths are resolved ones.
    """
    with naming_folder(folder):
        earlier = Manifest.of(folder)
        # Stems left by a run with more sources would spoil the folder's sum.
        stale = [name for name in earlier.files if name not in files]
        _check_files(folder, files, stale, earlier, protected)
        free = {name for name in EDITABLE if (folder / name).resolve() not in protected}
        _unedited(folder, earlier, free & {*texts})
        sweep(folder)
        config = folder / CONFIG_NAME
        with ExitStack() as undo:
            with staged(folder) as drafts:
                yield (output := Output(drafts))
                claim.check()
                # They may have been edited while the run went on.
                digests = _unedited(folder, earlier, free & output.texts.keys())
                # If the process is killed among the renames, the next run still knows the files for its own.
                before = config.read_bytes() if config.exists() else None
                facts = {"files": [*files, *stale], "input": output.facts.get("input"), **_by_key(digests)}
                _write(config, _dumped({"run": facts}))
                undo.callback(_write, config, before)
                for name in sorted(free):
                    if name in output.texts:
                        drafts.path(name).write_bytes(output.texts[name].encode())
                        digests[name] = _digest(drafts.path(name))
                    elif digests.pop(name, None):
                        stale.append(name)
                drafts.stale = stale
            undo.pop_all()
        _write(config, _dumped({**output.config, "run": {"files": list(files), **output.facts, **_by_key(digests)}}))


def _check_files(folder: Path, files: Sequence[str], stale: list[str], earlier: Manifest, protected: set[Path]) -> None:
    for name in (*files, *stale):
        if (folder / name).resolve() in protected:
            raise InputError(f"{folder / name} is an input and would be replaced; choose another folder with -o")
    for name in (*files, CONFIG_NAME):
        if (folder / name).exists() and not (earlier.files and name in (*earlier.files, CONFIG_NAME)):
            raise InputError(f"{folder / name} is not from an earlier run; move it, or choose another folder with -o")


def _unedited(folder: Path, earlier: Manifest, replaced: set[str]) -> dict[str, str]:
    """The digests of the texts that are as an earlier run wrote them. It raises if others are to be `replaced`."""
    ours = {name: x for name, x in earlier.texts.items() if (folder / name).is_file() and _digest(folder / name) == x}
    for name in sorted(replaced - ours.keys()):
        if (folder / name).exists():
            raise InputError(f"{folder / name} was edited and would be replaced; pass it as --labels, or move it")
    return ours


def _by_key(digests: Mapping[str, str]) -> dict[str, str | None]:
    return {key: digests.get(name) for name, key in EDITABLE.items()}


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _dumped(content: Mapping[str, Any]) -> bytes:
    return yaml.safe_dump(content, sort_keys=False, allow_unicode=True).encode()


def _write(path: Path, content: bytes | None) -> None:
    if content is None:
        return path.unlink()
    with replacing(path) as file:
        file.write(content)
