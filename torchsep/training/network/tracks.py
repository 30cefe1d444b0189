"""Which stem each file of a corpus belongs to, by its name and its folder's."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from torchsep.io.names import ACCOMPANIMENTS, MIXTURES, is_voice, stem_words
from torchsep.runtime.errors import InputError
from torchsep.training.corpus import Clip

# The instruments that get effects of their own, with the words that name their tracks.
INSTRUMENTS = {
    "drums": {"drums", "drum", "kick", "snare", "hihat", "toms", "tom", "overheads", "cymbals", "percussion"},
    "bass": {"bass"},
    "lead": {"lead", "solo", "melody", "violin", "fiddle", "sax", "saxophone", "flute", "whistle", "trumpet"},
}
WHOLE_BAND = (*ACCOMPANIMENTS, "music")
SPEECH_WORDS, NOISE_WORDS = {"speech", "clean", "voice", "voices", "talk", "talkers"}, {"noise", "noises", "background"}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StemFile:
    clip: Clip
    stems: tuple[int, ...]  # several if it is their sum
    kind: str  # voice, one of INSTRUMENTS, other, or band for a sum


# The tracks that start together.
Take = tuple[StemFile, ...]


def find_songs(clips: Sequence[Clip], stems: Sequence[str]) -> list[Take]:
    """Each folder is a song. A track goes to the stem that it names, or else to the last. Mixtures are left out."""
    folders: dict[Path, list[Clip]] = defaultdict(list)
    for clip in clips:
        if stem_words(clip.path.stem) not in MIXTURES:
            folders[clip.path.parent].append(clip)
    songs = [_song(listed, stems) for listed in folders.values()]
    _check(songs, stems, "a folder for each song, with stems such as vocals.wav, drums.wav, bass.wav and other.wav")
    return songs


def find_speech(clips: Sequence[Clip], stems: Sequence[str]) -> list[Take]:
    """Each file stands alone. The nearest folder whose name says speech or noise decides, or else the file's own."""
    takes: list[Take] = []
    for clip in clips:
        for name in (*(folder.name for folder in clip.path.parents), clip.path.stem):
            words = {*stem_words(name).split()}
            if (speech := bool(words & SPEECH_WORDS)) != bool(words & NOISE_WORDS):
                takes.append((StemFile(clip, (int(not speech),), "voice" if speech else "other"),))
                break
            if "noisy" in words:
                break
    _check(takes, stems, "a folder named speech and a folder named noise")
    return takes


def _song(clips: Sequence[Clip], stems: Sequence[str]) -> Take:
    names = {stem_words(clip.path.stem) for clip in clips}
    voices = set(filter(is_voice, names))
    # Beside a stem that is called a voice, a "lead" is an instrument and a "backing" the band.
    if not voices and "lead" in names:
        voices = {"lead", "backing"} if names - {"lead", "backing"} else {"lead"}
    instruments = tuple(index for index, stem in enumerate(stems) if not is_voice(stem))
    tracks = []
    for clip in clips:
        name = stem_words(clip.path.stem)
        if name in WHOLE_BAND or (name == "backing" and names <= {"backing", *voices} - (voices & {"backing"})):
            if name not in ACCOMPANIMENTS or not names - voices - {*ACCOMPANIMENTS}:
                tracks.append(StemFile(clip, instruments, "band"))
            continue
        parts = [name] if name in voices else map(stem_words, clip.path.stem.split("+"))
        kinds = {part: "voice" if name in voices else _kind(part) for part in parts}
        held = sorted({_stem_of(part, kind, stems) for part, kind in kinds.items()})
        tracks.append(StemFile(clip, tuple(held), kinds.get(name, "band")))
    return tuple(tracks)


def _kind(name: str) -> str:
    return next((kind for kind, words in INSTRUMENTS.items() if words & {*name.split()}), "other")


def _stem_of(name: str, kind: str, stems: Sequence[str]) -> int:
    """Its own name outranks its kind, so that a stem "kick" can stand beside "drums"."""
    for fits in (
        lambda stem: f" {stem_words(stem)} " in f" {name} ",
        lambda stem: is_voice(stem) if kind == "voice" else stem == kind,
    ):
        if found := [index for index, stem in enumerate(stems) if fits(stem)]:
            return found[0]
    return len(stems) - 1


def _check(takes: Sequence[Take], stems: Sequence[str], wanted: str) -> None:
    counts = {
        stem: sum(any(track.stems == (index,) for track in take) for take in takes) for index, stem in enumerate(stems)
    }
    for stem in (stem for stem, count in counts.items() if not count):
        raise InputError(f"no file holds the stem {stem}; give {wanted}")
    log.info("%d recordings: %s", len(takes), ", ".join(f"{count} have {stem}" for stem, count in counts.items()))
