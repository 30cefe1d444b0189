"""Finding the mixtures of a data set, their references, and what another system made of them."""

import csv
import functools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from torchsep.io.folders import sound_files
from torchsep.io.text import read_text
from torchsep.runtime.errors import InputError, one_line

_MIXTURE = re.compile(r"(mix(ture|ed)?s?|noisy)([\W_].*)?", re.IGNORECASE)
_SOURCE = re.compile(r"(?:s|src|source|spk)[\W_]?(\d+)([\W_].*)?", re.IGNORECASE)
_CLEAN = re.compile(r"(clean|target|reference)([\W_].*)?", re.IGNORECASE)
# These are in a mixture, but are not to be recovered from it.
_NOISE = re.compile(r"(noise|background)([\W_].*)?", re.IGNORECASE)
_NOISY_WORD, _NUMBERED = re.compile(r"(?<![a-z])noisy(?![a-z])"), re.compile(r"[\W_]?(s|src|source|est|spk)[\W_]?\d+$")
MOST_TABLE_MB = 256


class Entry(NamedTuple):
    name: str
    parts: list[Path]  # the mixture, or the files whose sum it is
    references: list[Path]


def read_layout(root: Path) -> dict[str, list[Entry]]:
    """The mixtures of each kind, such as LibriMix's mix_clean and mix_both."""
    if root.is_file():
        return {root.stem: _from_table(root)}
    folders = _folders(root)
    if kinds := _parallel_folders(folders):
        return kinds
    if entries := _pairs(sound_files(root, nested=False)) or [x for folder in folders for x in _own_folder(folder)]:
        return {root.name: entries}
    if tables := sorted(root.glob("*.csv")):
        return {table.stem: _from_table(table) for table in tables}
    inside = f"; if {folders[0]} is one, name that" if folders else ""
    raise InputError(f"{root} is laid out as none of the data sets in docs/experiments.md{inside}")


@functools.cache
def outputs_in(root: Path) -> dict[str, list[Path]]:
    """Another system's files by the name of their mixture: NAME/*.wav, s1/NAME.wav, NAME_s1.wav or NAME.wav."""
    found = dict[str, list[Path]]()
    for path in sound_files(root, nested=True):
        if path.parent != root and not _SOURCE.fullmatch(path.parent.name) and not _is_not_a_stem(path):
            found.setdefault(path.parent.name, []).append(path)
        for name in {path.stem, _NUMBERED.sub("", path.stem)}:
            found.setdefault(name, []).append(path)
    return found


def _parallel_folders(folders: Sequence[Path]) -> dict[str, list[Entry]]:
    """Files of one name in mix/, s1/ and s2/, or in noisy/ and clean/."""
    kinds = {}
    for folder in (folder for folder in folders if _MIXTURE.fullmatch(folder.name)):
        if not (sources := _references_of(folder, folders)) or not (mixtures := sound_files(folder, nested=False)):
            continue
        files = [{path.stem: path for path in sound_files(source, nested=False)} for source in sources]
        for source, named in zip(sources, files, strict=True):
            if lacking := next((path for path in mixtures if path.stem not in named), None):
                raise InputError(f"{source} has no reference for {lacking}; each mixture needs one of its name")
        kinds[folder.name] = [Entry(path.stem, [path], [named[path.stem] for named in files]) for path in mixtures]
    return kinds


def _references_of(mixtures: Path, folders: Sequence[Path]) -> list[Path]:
    """WHAMR has each source with and without reverberation, and is scored against the dry one."""
    if (clean := mixtures.with_name(_NOISY_WORD.sub("clean", mixtures.name))) != mixtures and clean in folders:
        return [clean]
    numbered = [(int(found[1]), found[2] or "", path) for path in folders if (found := _SOURCE.fullmatch(path.name))]
    for ending in ("", "_anechoic", *sorted({own for _, own, _ in numbered if mixtures.name.endswith(own)})):
        if sources := [path for _, own, path in sorted(numbered) if own == ending]:
            return sources[:1] if "single" in mixtures.name else sources
    return [folder for folder in folders if _CLEAN.fullmatch(folder.name)][:1]


def _pairs(files: Iterable[Path]) -> list[Entry]:
    """Such as a_noisy.wav and a_clean.wav."""
    named = {path.stem: path for path in files}
    partners = {name: _NOISY_WORD.sub("clean", name) for name in named if _NOISY_WORD.search(name)}
    if lacking := next((name for name, partner in partners.items() if partner not in named), None):
        raise InputError(f"{named[lacking]} has no {partners[lacking]} beside it; each noisy file needs its clean one")
    return [Entry(name, [named[name]], [named[partner]]) for name, partner in partners.items()]


def _own_folder(folder: Path) -> list[Entry]:
    if len(files := sound_files(folder, nested=False)) < 2:
        return []
    references = [path for path in files if not _is_not_a_stem(path)]
    mixtures = [path for path in files if _MIXTURE.fullmatch(path.stem)]
    if not references or len(mixtures) > 1:
        raise InputError(f"{folder} must hold its references and at most one file named mixture")
    return [Entry(folder.name, mixtures or files, references)]


def _from_table(path: Path) -> list[Entry]:
    """Its paths are absolute, or start at its own folder."""
    lines = [line for line in read_text(path, MOST_TABLE_MB).split("\n") if line.strip(" ,;\t")]
    try:
        rows = [
            [cell.strip() for cell in row]
            for row in csv.reader(lines, delimiter=max(",;\t", key="".join(lines[:3]).count))
        ]
    except csv.Error as error:
        raise InputError(f"cannot read {path}: {one_line(error)}; save it as CSV") from None
    for first, header in enumerate(rows, 1):
        listed = [n for n, title in enumerate(header) if not re.search(r"[\W_](id|gain|format|opts)$", title.lower())]
        mixtures = [n for n in listed if _MIXTURE.fullmatch(header[n])]
        sources = [n for n in listed if _SOURCE.fullmatch(header[n]) or _CLEAN.fullmatch(header[n])]
        if mixtures and sources and rows[first:]:
            return [_listed(path, row, mixtures[0], sources) for row in rows[first:]]
    raise InputError(f"{path} lists no mixtures; it needs a header such as mixture,source_1,source_2, and then paths")


def _listed(table: Path, row: list[str], mixture: int, sources: list[int]) -> Entry:
    cells = ["".join(row[column : column + 1]).replace("\\", "/") for column in (mixture, *sources)]
    if not cells[0] or not any(cells[1:]):
        raise InputError(f"{table} has a row without a mixture or without references: {','.join(row)}")
    first, *references = (table.parent / cell for cell in cells if cell)
    return Entry(first.parent.name if first.stem.lower() in ("mix", "mixture") else first.stem, [first], references)


def _is_not_a_stem(path: Path) -> bool:
    return bool(_MIXTURE.fullmatch(path.stem) or _NOISE.fullmatch(path.stem))


def _folders(root: Path) -> list[Path]:
    return sorted(path for path in root.iterdir() if path.is_dir() and not path.name.startswith("."))
