"""The recordings that experiments draw on: a folder of the user's, or one that is synthesised as it is needed."""

import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from torchsep.experiments.instruments import Wave
from torchsep.experiments.singer import accompany, sing
from torchsep.io.atomic import staged
from torchsep.io.folders import audio_files
from torchsep.io.reading import read_audio
from torchsep.io.writing import write_audio
from torchsep.kernels.signal.channels import downmix
from torchsep.kernels.signal.resampling import resample
from torchsep.runtime.errors import InputError

RATE = 16_000
SYNTHESISED_FILES, SYNTHESISED_SETS = 6, 2
# The part that stands in for each kind of folder.
STAND_INS = {"drums": "drums", "piano": "piano", "poly": "piano", "music": "music"}


@dataclass(frozen=True)
class Data:
    """docs/experiments.md describes the layout.

    Synthesised files last `synthesised` seconds, those for training twice that, and songs thrice.
    """

    root: Path
    synthesised: float | None = None

    def files(self, folder: str, at_least: int = 1) -> list[Path]:
        """The sound files of a folder such as "stems/drums"."""
        if self.synthesised:
            part = STAND_INS.get(Path(folder).name, "voice")
            parts = {f"{number}.wav": part for number in range(max(at_least, SYNTHESISED_FILES))}
            self._synthesise(
                folder, parts, self.synthesised * (2 if folder.startswith("train/") else 1), together=False
            )
            return [self.root / folder / name for name in parts]
        if not (self.root / folder).is_dir():
            raise InputError(f"{self.root} has no folder {folder}; lay the data out as docs/experiments.md describes")
        if len(paths := audio_files([self.root / folder])) < at_least:
            raise InputError(f"{self.root / folder} holds {len(paths)} sound files; the experiment needs {at_least}")
        return paths

    def sets(self, pattern: str, parts: dict[str, str]) -> list[list[Path]]:
        """From each folder that matches, the files with the names of `parts`, whose values say what to synthesise."""
        if self.synthesised:
            for number in range(SYNTHESISED_SETS):
                seconds, song = self.synthesised, "music" in parts
                files = {f"{name}.wav": part for name, part in parts.items()}
                self._synthesise(pattern.replace("*", str(number)), files, seconds * (3 if song else 1), together=song)
        found = []
        for folder in sorted(path for path in self.root.glob(pattern) if path.is_dir()):
            by_name = {path.stem: path for path in audio_files([folder])}
            if missing := [name for name in parts if name not in by_name]:
                raise InputError(f"{folder} has no sound file named {missing[0]}; it needs {', '.join(parts)}")
            found.append([by_name[name] for name in parts])
        if not found:
            raise InputError(f"{self.root} has no folder {pattern}; lay the data out as docs/experiments.md describes")
        return found

    def _synthesise(self, folder: str, parts: dict[str, str], seconds: float, together: bool) -> None:
        for name, part in parts.items():
            if not (self.root / folder / name).exists():
                seed = zlib.crc32((folder if together else folder + name).encode())
                if part == "voice":
                    wave = sing(seconds, RATE, seed, pause=seconds / 6 if together else 0.2)
                else:
                    backing = accompany(seconds, RATE, seed)
                    wave = np.sum(list(backing.values()), axis=0) if part == "music" else backing[part]
                with staged(self.root / folder) as drafts:
                    write_audio(drafts.path(name), 0.05 * wave[None], RATE)


def load(path: Path, seconds: float | None = None) -> Wave:
    """A file in mono at RATE and unit power: whole, or its first `seconds`, padded if it is shorter."""
    audio, rate = read_audio(path)
    if not audio.size or not np.isfinite(audio).all():
        raise InputError(f"{path} is empty or has NaN samples")
    wave = downmix(torch.from_numpy(audio[:, : None if seconds is None else round(seconds * rate)]))
    wave = resample(wave, rate, RATE, None if seconds is None else round(seconds * RATE))
    if not wave.std() > 0:
        raise InputError(f"{path} is silent" + ("" if seconds is None else f" for its first {seconds:g} s"))
    return (wave / wave.std()).numpy()
