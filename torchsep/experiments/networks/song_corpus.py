"""Folders of songs' stems to train and validate on, from audio whose licence allows it."""

import itertools
import shutil
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from torchsep.experiments.default_models import free_files
from torchsep.experiments.networks import band, score, vocoder
from torchsep.experiments.networks.folders import HELD_OUT, RATE, SPEECH_RATE, TRAIN, read, write
from torchsep.experiments.networks.speech_corpus import split_talkers
from torchsep.experiments.singer import sing
from torchsep.runtime.errors import InputError

SECONDS = 13
SYNTHESISED, SINGER_VERSIONS = {TRAIN: 500, HELD_OUT: 12}, 16
# Songs with long steady notes, which are the hardest to tell from an instrument's, and a few with a synthesised throat.
BALLADS, BALLAD_SEEDS, SLOWNESS, FORMANT_SEEDS = "ballads", range(1000, 1110), 2.5, range(2000, 2030)
HELD_OUT_SONGS = ("francium",)
# Real singing is scarce, so each lead is also played this many semitones higher.
LEAD_SHIFTS = (-4, -2, 2)
# The track that each folder of recordings gives.
TRACKS = {"speech": "vocals", "singing": "vocals", "music": "music", "piano": "piano"}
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
    """Fill train/, ballads/ and held-out/ in `corpus`. Folders that are there are kept, so a build can resume."""
    missing = [name for name, path in PACKAGES.items() if not path.exists()]
    if missing := missing + ["fluidsynth"] * (not shutil.which("fluidsynth")):
        raise InputError(f"the corpus needs Debian's packages; run `apt-get install {' '.join(missing)}`")
    talkers = split_talkers(data)
    files = [path for row in free_files(data) if (path := data / row["file"]) not in talkers[HELD_OUT]]
    with ProcessPoolExecutor(initializer=torch.set_num_threads, initargs=(1,)) as pool:
        tasks = [pool.submit(_singer, path, corpus / TRAIN) for path in files if path.parent.name == "singing"]
        for folder in sorted({(data / row["file"]).parent for row in free_files(data, "multitracks")}):
            tasks.append(pool.submit(_multitrack, folder, corpus))
        recordings = {path.stem: {TRACKS[path.parent.name]: path} for path in files}
        recordings |= {path.stem: {"music": path} for path in OPENCLONK.glob("*.ogg") if path.stem != UNCREDITED}
        for folder in filter(Path.is_dir, SECTOID.iterdir()):
            recordings[folder.name] = {"guitar": folder / "guitar.ogg", "music": folder / "song.ogg"}
        tasks += [pool.submit(_copy, tracks, corpus / TRAIN / name) for name, tracks in recordings.items()]
        first = 0
        for part, count in SYNTHESISED.items():
            for index, path in enumerate(talkers[part]):
                seeds = range(first + index, first + count, len(talkers[part]))
                tasks.append(pool.submit(_synthesise, path, seeds, data / "corpus", corpus / part))
            first += count
        for seed, path in zip(BALLAD_SEEDS, itertools.cycle(talkers[TRAIN])):
            tasks.append(pool.submit(_synthesise, path, [seed], data / "corpus", corpus / BALLADS, SLOWNESS))
        tasks += [pool.submit(_formant_singer, seed, corpus / BALLADS / f"formants-{seed}") for seed in FORMANT_SEEDS]
        for task in tasks:
            task.result()


def _copy(tracks: Mapping[str, Path], folder: Path) -> None:
    if not folder.exists():
        write(folder, {name: read(path) for name, path in tracks.items()})


def _multitrack(source: Path, corpus: Path) -> None:
    """Alone, these backing vocals are effects that sound like synthesisers, so they are kept only under the lead."""
    held_out = source.name in HELD_OUT_SONGS
    if (folder := corpus / (HELD_OUT if held_out else TRAIN) / source.name).exists():
        return
    stems = {path.stem: read(path)[0] for path in sorted(source.glob("*.opus"))}
    lead, backing = stems.pop("lead"), stems.pop("backing")
    level = uniform_filter1d(np.square(lead).mean(0), RATE // 10)
    sung = uniform_filter1d(maximum_filter1d(level > 0.1 * level.mean(), RATE).astype(float), RATE // 4)
    for shift in () if held_out else LEAD_SHIFTS:
        if not (shifted := folder.with_name(f"{source.name}{shift:+}")).exists():
            write(shifted, {"vocals": ((lead * sung)[:, sung > 1e-3], int(round(RATE * 2 ** (shift / 12), -2)))})
    if "bass" not in stems:  # its tracks' names did not say which is the bass
        stems["other+bass"] = stems.pop("other")
    write(folder, {name: (stem, RATE) for name, stem in (stems | {"vocals": lead + 0.5 * sung * backing}).items()})


def _singer(path: Path, corpus: Path) -> None:
    """The one real singer's phrasing, in other registers and throats."""
    folders = [corpus / f"{path.stem}-{version:02}" for version in range(SINGER_VERSIONS)]
    if folders[-1].exists():
        return
    singer, rng = vocoder.Voice.analyse(read(path, SPEECH_RATE)[0][0], SPEECH_RATE), np.random.default_rng(0)
    for folder, shift in zip(folders, np.linspace(1, 21, SINGER_VERSIONS), strict=True):
        voice = singer.at(np.arange(0, len(singer.pitch), rng.uniform(0.7, 1.1))).recast(1 + shift / 100, rng)
        if not folder.exists():
            write(folder, {"vocals": (replace(voice, pitch=voice.pitch + shift).synthesise()[None], SPEECH_RATE)})


def _formant_singer(seed: int, folder: Path) -> None:
    if not folder.exists():
        write(folder, {"vocals": (sing(SECONDS, SPEECH_RATE, seed, pause=0.3)[None], SPEECH_RATE)})


def _synthesise(speech: Path, seeds: Sequence[int], samples: Path, corpus: Path, slowness: float = 1) -> None:
    folders = {seed: folder for seed in seeds if not (folder := corpus / f"synthesised-{seed:04}").exists()}
    if not folders:
        return
    talker = vocoder.Voice.analyse(read(speech, SPEECH_RATE)[0][0, : 15 * SPEECH_RATE], SPEECH_RATE)
    for seed, folder in folders.items():
        rng = np.random.default_rng(seed)
        harmony, font = score.Harmony.draw(SECONDS, rng), list(FONTS.values())[rng.random() < 0.3]
        stems = band.play(harmony, score.arrange(harmony, rng), font, samples, SECONDS, RATE, rng)
        voice = vocoder.sing(talker, harmony, SECONDS, rng, slowness)
        voice *= np.linalg.norm([stem.std() for stem in stems.values()]) * 10 ** (rng.normal(-2, 2) / 20) / voice.std()
        voice = voice[:1] if np.allclose(*voice) else voice
        write(folder, {name: (stem, RATE) for name, stem in stems.items()} | {"vocals": (voice, SPEECH_RATE)})
