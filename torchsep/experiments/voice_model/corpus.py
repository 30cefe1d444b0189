"""Folders of stems to train and validate on, from audio whose licence allows it."""

import shutil
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from torchsep.experiments.default_models import ROLES, free_files
from torchsep.experiments.instruments import Wave
from torchsep.experiments.voice_model import band, score, vocoder
from torchsep.io.encodings import ENCODINGS
from torchsep.io.reading import read_audio
from torchsep.io.writing import write_stems
from torchsep.kernels.signal.resampling import resample
from torchsep.runtime.errors import InputError

RATE, SECONDS = 16_000, 14
TRAIN, HELD_OUT = "train", "held-out"
SYNTHESISED, SINGER_VERSIONS = {TRAIN: 400, HELD_OUT: 12}, 16
HELD_OUT_SONGS, HELD_OUT_TALKERS = ("francium", "sodium"), 2
# Debian's packages, and what is used of each.
FONTS = {
    "fluid-soundfont-gm": Path("/usr/share/sounds/sf2/FluidR3_GM.sf2"),
    "musescore-general-soundfont-small": Path("/usr/share/sounds/sf3/MuseScore_General_Lite.sf3"),
}
SECTOID = Path("/usr/share/games/fretsonfire/data/songs/sectoid")
OPENCLONK = Path("/usr/share/games/openclonk/Music.ocg")
PACKAGES = FONTS | {"fretsonfire-songs-sectoid": SECTOID, "openclonk-data": OPENCLONK}
# The folder's authors.txt credits nobody for this one.
UNCREDITED = "Cavern"


def build(data: Path, corpus: Path) -> None:
    """Fill corpus/train and corpus/held-out. Folders that are there already are kept, so a build can resume."""
    missing = [name for name, path in PACKAGES.items() if not path.exists()]
    if missing := missing + ["fluidsynth"] * (not shutil.which("fluidsynth")):
        raise InputError(f"the corpus needs Debian's packages; run `apt-get install {' '.join(missing)}`")
    files = [data / row["file"] for row in free_files(data)]
    speech, singing = ([path for path in files if path.parent.name == kind] for kind in ("speech", "singing"))
    talkers = {TRAIN: speech[HELD_OUT_TALKERS // 2 : -HELD_OUT_TALKERS // 2]}
    talkers[HELD_OUT] = [path for path in speech if path not in talkers[TRAIN]]
    with ProcessPoolExecutor(initializer=torch.set_num_threads, initargs=(1,)) as pool:
        tasks = [pool.submit(_singer, path, corpus / TRAIN) for path in singing]
        for folder in sorted({(data / row["file"]).parent for row in free_files(data, "multitracks")}):
            tasks.append(
                pool.submit(_multitrack, folder, corpus / (HELD_OUT if folder.name in HELD_OUT_SONGS else TRAIN))
            )
        recordings = {path.stem: {ROLES[path.parent.name]: path} for path in files if path not in talkers[HELD_OUT]}
        recordings |= {path.stem: {"music": path} for path in OPENCLONK.glob("*.ogg") if path.stem != UNCREDITED}
        for folder in filter(Path.is_dir, SECTOID.iterdir()):
            recordings[folder.name] = {name: folder / f"{name}.ogg" for name in ("guitar", "song")}
        tasks += [pool.submit(_copy, stems, corpus / TRAIN / name) for name, stems in recordings.items()]
        first = 0
        for part, count in SYNTHESISED.items():
            for index, path in enumerate(talkers[part]):
                seeds = range(first + index, first + count, len(talkers[part]))
                tasks.append(pool.submit(_synthesise, path, seeds, corpus / part))
            first += count
        for task in tasks:
            task.result()


def _copy(stems: Mapping[str, Path], folder: Path) -> None:
    if not folder.exists():
        _write(folder, {name: _read(path) for name, path in stems.items()})


def _multitrack(source: Path, corpus: Path) -> None:
    """Alone, these backing vocals are effects that sound like synthesisers, so they are kept only under the lead."""
    if (corpus / source.name).exists():
        return
    stems = {path.stem: _read(path) for path in sorted(source.glob("*.opus"))}
    lead, backing = stems.pop("lead"), stems.pop("backing")
    level = uniform_filter1d(np.square(lead).mean(0), RATE // 10)
    under = uniform_filter1d(maximum_filter1d(level > 0.1 * level.mean(), RATE).astype(float), RATE // 4)
    _write(corpus / source.name, stems | {"vocals": lead + 0.5 * under * backing})


def _singer(path: Path, corpus: Path) -> None:
    """The one real singer's phrasing, in other registers and throats."""
    folders = [corpus / f"{path.stem}-{version:02}" for version in range(SINGER_VERSIONS)]
    if folders[-1].exists():
        return
    singer, rng = vocoder.Voice.analyse(_read(path)[0], RATE), np.random.default_rng(0)
    for folder, shift in zip(folders, np.linspace(1, 21, SINGER_VERSIONS), strict=True):
        voice = singer.at(np.arange(0, len(singer.pitch), rng.uniform(0.7, 1.1))).recast(1 + shift / 100, rng)
        if not folder.exists():
            _write(folder, {"vocals": replace(voice, pitch=voice.pitch + shift).synthesise()[None]})


def _synthesise(speech: Path, seeds: Sequence[int], corpus: Path) -> None:
    folders = {seed: folder for seed in seeds if not (folder := corpus / f"synthesised-{seed:04}").exists()}
    if not folders:
        return
    talker, fonts = vocoder.Voice.analyse(_read(speech)[0], RATE), list(FONTS.values())
    for seed, folder in folders.items():
        rng = np.random.default_rng(seed)
        harmony = score.Harmony.draw(SECONDS, rng)
        stems = band.play(harmony, score.arrange(harmony, rng), fonts[rng.random() < 0.3], SECONDS, RATE, rng)
        voice = vocoder.sing(talker, harmony, SECONDS, rng)
        level = np.sum(list(stems.values()), axis=0).std() * 10 ** (rng.normal(-2, 2) / 20)
        _write(folder, {**stems, "vocals": voice * level / voice.std()})


def _read(path: Path) -> Wave:
    audio, rate = read_audio(path)
    return resample(torch.from_numpy(audio).float(), rate, RATE).double().numpy()


def _write(folder: Path, stems: Mapping[str, Wave]) -> None:
    """The folder appears whole or not at all."""
    draft = folder.with_name(f".{folder.name}")
    draft.mkdir(parents=True, exist_ok=True)
    samples = min(stem.shape[-1] for stem in stems.values())
    waves = np.stack([stem[:, :samples] for stem in stems.values()])
    paths = [draft / f"{name}.flac" for name in stems]
    write_stems(paths, [0.9 * waves / np.abs(waves).max()], RATE, waves.shape[1:], ENCODINGS["flac"])
    draft.rename(folder)
