"""What to write here in place of a flag or setting that is nearly right, or is Demucs's."""

import difflib
import re
from collections.abc import Sequence

from torchsep.config.catalogue import builtin_file
from torchsep.io.encodings import ENCODINGS

_FORMAT, _NO_NETWORK = "`--format {}`", "`method=NAME`; `torchsep methods` lists them"
# For `separate`. {} stands for the value that was given.
INSTEAD = {
    "--two-stems": "`--only voice`, or `--only` with another stem's name",
    "--other-method": "`--only NAME`, whose second stem is always the rest",
    **dict.fromkeys(("--mp3", "--mp3-bitrate", "--mp3-preset"), "`--format mp3`, which has the highest bit rate"),
    "--flac": "`--format flac`",
    **dict.fromkeys(("--int24", "--wav24"), "`--format wav24`"),
    **dict.fromkeys(("--int16", "--wav16"), "`--format wav16`"),
    **dict.fromkeys(("--float32", "--float", "--wav"), "`--format float`, which is the default"),
    "--clip-mode": "`--format float`, which cannot clip; other formats are scaled where they would",
    **dict.fromkeys(("-n", "--name", "--sig", "--repo", "--shifts", "--list-models"), _NO_NETWORK),
    "-s": "`--sources N` or `--start TIME`",
    "-d": "`device={}`",
    **dict.fromkeys(("--cpu", "--no-cuda"), "`device=cpu`"),
    **dict.fromkeys(("--gpu", "--cuda"), "`device=cuda`"),
    "--segment": "`block_seconds={}`",
    "--no-split": "`block_seconds=null`",
    "--overlap": "`block_seconds=N` for the length of the blocks, which are always crossfaded",
    **dict.fromkeys(("-j", "--jobs"), "`torchrun` for several processes; one already uses all cores"),
    **dict.fromkeys(("-v", "--verbose"), "`progress=true`, or `--report`"),
    **dict.fromkeys(("--out", "--outdir", "--filename"), "`-o DIR`; stems go to DIR/<input name>/"),
    **dict.fromkeys(("-r", "-R"), "`--recursive`"),
    **dict.fromkeys(("--n-sources", "--num-sources", "--stems", "--speakers"), "`--sources {}`"),
    **dict.fromkeys(("-ss", "--offset", "--from"), "`--start {}`"),
    **dict.fromkeys(("-t", "--end", "--to", "--length"), "`--duration SECONDS`"),
    "--vocal-spans": "`--labels FILE`",
    "-f": _FORMAT,
    "-m": "`method={}`",
}
EXAMPLES = {"-d": "cuda", "--device": "cuda", "-f": "flac", "-m": "NAME", "--method": "NAME", "--dtype": "float64"}
FORMATS = {"wav": "float", "float32": "float", "int24": "wav24", "int16": "wav16", "pcm16": "wav16", "pcm24": "wav24"}
SETTINGS = {"separate": "config", "demo": "config", "train": "train", "experiment": "study"}


def for_flag(command: str, word: str, following: str | None) -> str | None:
    """For a flag that the command does not have."""
    flag, _, value = word.partition("=")
    flag = flag.replace("_", "-") if flag.startswith("--") else flag
    value = value or (following if following and re.fullmatch(r"\w[\w:-]*|[\d.]+", following) else "")
    value = value or EXAMPLES.get(flag, "N")
    key = word.partition("=")[0].lstrip("-")
    if command == "separate" and flag in INSTEAD:
        return INSTEAD[flag].format(value)
    if flag == "-d" and command in SETTINGS:
        return INSTEAD[flag].format(value)
    if command in SETTINGS and (setting := _nearest(key.replace("-", "_"), _settings(command), 0.8)):
        return f"`{setting}={value}`"
    if command in SETTINGS and re.fullmatch(r"[a-z][\w-]*(\.\w+)+", key):
        return f"`{key}={value}`"
    return None


def for_setting(command: str, word: str, flags: Sequence[str]) -> str | None:
    """For a key=value that stands for a flag."""
    key, _, value = word.partition("=")
    if "." in key or command not in SETTINGS or _nearest(key, _settings(command), 0.8):
        return None
    flag = f"--{key.replace('_', '-')}"
    if command == "separate" and flag in INSTEAD and flag not in ("--overlap", "--shifts"):
        return INSTEAD[flag].format(value)
    if nearest := _nearest(flag, [other for other in flags if other != "--help"], 0.9):
        return f"`{nearest}`" if value.lower() == "true" else f"`{nearest} {value}`"
    return None


def for_format(name: str) -> str | None:
    plain = name.lower().lstrip(".")
    return plain if plain in ENCODINGS else FORMATS.get(plain)


def _settings(command: str) -> list[str]:
    config = builtin_file(SETTINGS[command]) or {}
    groups = [group for entry in config.pop("defaults") if isinstance(entry, dict) for group in entry]
    return [*config, *groups, *["method", "data"] * (command == "experiment")]


def _nearest(name: str, known: Sequence[str], likeness: float) -> str | None:
    return next(iter(difflib.get_close_matches(name, known, 1, likeness)), None)
