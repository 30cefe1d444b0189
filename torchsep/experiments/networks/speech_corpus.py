"""Folders of speech and of noise to train and validate on, from audio whose licence allows it."""

from pathlib import Path

from torchsep.experiments.default_models import free_files
from torchsep.experiments.instruments import Wave
from torchsep.experiments.networks.folders import HELD_OUT, RATE, TRAIN, Sampled, read, write

# One in so many talkers, and one in so many noises, is held out.
TALKERS_APART, NOISES_APART = 22, 11
MUSIC_SECONDS = 30


def split_talkers(data: Path) -> dict[str, list[Path]]:
    return _split([*_free(data, "corpus/speech"), *_free(data, "train/speech")], TALKERS_APART)


def build(data: Path, corpus: Path) -> None:
    """Fill speech/ and noise/ in corpus/train and corpus/held-out. Some of the noise is music without a voice."""
    for kind, parts in (("speech", split_talkers(data)), ("noise", _split(_free(data, "corpus/noise"), NOISES_APART))):
        for part, paths in parts.items():
            if not (corpus / part / kind).exists():
                write(corpus / part / kind, {path.stem: _at_unit_peak(*read(path)) for path in paths})
    if (folder := corpus / TRAIN / "noise" / "music").exists():
        return
    paths = [*_free(data, "train/music"), *_free(data, "train/piano")[:3]]
    paths += [path for path in _free(data, "multitracks") if path.stem == "other"]
    tracks = {}
    for path in paths:
        wave, rate = read(path, RATE)
        start = max(0, wave.shape[-1] - MUSIC_SECONDS * rate) // 2
        tracks[f"{path.parent.name}-{path.stem}"] = wave[:1, start : start + MUSIC_SECONDS * rate], rate
    write(folder, tracks)


def _at_unit_peak(wave: Wave, rate: int) -> Sampled:
    return wave / abs(wave).max(), rate


def _free(data: Path, folder: str) -> list[Path]:
    return sorted(data / row["file"] for row in free_files(data, folder, permitted=True))


def _split(paths: list[Path], apart: int) -> dict[str, list[Path]]:
    held = paths[apart // 2 :: apart]
    return {TRAIN: [path for path in paths if path not in held], HELD_OUT: held}
