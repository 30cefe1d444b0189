"""Random songs made from stems: other keys, pairings, levels, tone, space and formats."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.kernels.planes import add_up
from torchsep.training.network.excerpts import Place
from torchsep.training.network.studio import Studio, TrainingScene, at_unit_power, at_unit_spectrum, gain, placed
from torchsep.training.network.tracks import StemFile

# A crop is long enough to hold the words around a held note.
SECONDS, CROP_FRAMES = 8, 160
# With a lower floor for the error, keeping the voice out of instrumentals counts for more than finding it in songs.
ERROR_FLOOR = 0.02
# The shares of the remixes that have no voice, that have no band, that are mono, and that pass through MP3.
INSTRUMENTAL, UNACCOMPANIED, MONO, MP3 = 0.08, 0.06, 0.2, 0.06
# A band with a lead instrument is more often an instrumental. Under a singer the lead mostly rests, and a network that
# hears too many such leads gives them the singer's held notes.
INSTRUMENTAL_WITH_LEAD, LEAD_RESTS = 0.18, 0.9
# The share that is in the stereo of the 1960s, with each part hard to one side.
HARD_PANNED = 0.08
# The chances that a stem comes from another song than the rest, and that one which the song lacks is added.
SWAPPED, ADDED = 0.25, 0.6
# The voice against the band, in decibels: the mean and the deviation.
BALANCE = (-2.5, 3.5)
# Each kind of track's usual level in decibels, and the range of its reverberation's.
LEVELS = {"drums": -1, "bass": -1.5, "other": 0, "lead": -1, "band": 3}
WET = {"voice": (-20, -2), "drums": (-22, -2), "bass": (-45, -15), "other": (-18, 2), "band": (-30, -6)}


class Bus(NamedTuple):
    """Tracks of one song that go to the same stems, and through the same effects."""

    tracks: list[StemFile]
    place: Place
    semitones: float


def remix(studio: Studio, stems: int) -> TrainingScene:
    """Two channels. A voice's harmonies, echoes and reverberation are part of it."""
    rng, kind, room = studio.rng, studio.rng.random(), studio.tail(2, 0.25, 2.8)
    buses = _choose(studio, stems)
    sung = [bus.tracks[0].kind == "voice" for bus in buses]
    led = any(bus.tracks[0].kind == "lead" for bus in buses)
    if kind < (INSTRUMENTAL_WITH_LEAD if led else INSTRUMENTAL) and not all(sung):
        buses = [bus for bus in buses if bus.tracks[0].kind != "voice"]
    elif any(sung) and len(buses) > 2 and studio.chance(LEAD_RESTS):
        buses = [bus for bus in buses if bus.tracks[0].kind != "lead"]
    sung = [bus.tracks[0].kind == "voice" for bus in buses]
    levels = np.array([gain(LEVELS.get(bus.tracks[0].kind, 0) + rng.normal(0, 3.5)) for bus in buses])
    levels /= np.linalg.norm(levels * np.logical_not(sung)) or 1
    levels *= gain(rng.uniform(-60, -15)) if kind > 1 - UNACCOMPANIED else 1
    levels[sung] = gain(rng.normal(*BALANCE))

    joined = sorted({stem for bus in buses if len(bus.tracks[0].stems) > 1 for stem in bus.tracks[0].stems})
    spectra = room.new_zeros(stems, 2, studio.bins)
    side = rng.choice([-1, 1]) * rng.uniform(0.6, 1) * studio.chance(HARD_PANNED)
    for bus, level, sings in zip(buses, levels.tolist(), sung, strict=True):
        stem, spectrum = bus.tracks[0].stems[0], _produce(studio, bus, room)
        if side:
            pan = side * (1 if sings else rng.choice([-1, 0, 1], p=[0.7, 0.15, 0.15]))
            spectrum = spectrum.lerp(placed(spectrum.mean(0, keepdim=True), 1, pan), rng.uniform(0.75, 1))
        spectra[joined[0] if stem in joined else stem].add_(spectrum, alpha=level)
    return _master(studio, spectra, joined[0] if stems - 1 in joined else stems - 1)._replace(joined=tuple(joined))


def _choose(studio: Studio, stems: int) -> list[Bus]:
    """Most parts are of one song. They share its notes and its beat, which makes them harder to tell apart."""
    excerpts, rng = studio.excerpts, studio.rng

    def buses_at(place: Place) -> list[Bus]:
        grouped, semitones = defaultdict[object, list[StemFile]](list), rng.uniform(-3.5, 3)
        for track in excerpts.takes[place.take]:
            if excerpts.sounds(track, place, studio.seconds):
                grouped[track.stems, track.kind].append(track)
        return [Bus(tracks, place, semitones) for tracks in grouped.values()]

    chosen = buses_at(place := excerpts.draw(stems - 1, studio.seconds, rng))
    for stem in range(stems):
        own = [bus for bus in chosen if stem in bus.tracks[0].stems]
        if any(len(bus.tracks[0].stems) > 1 for bus in own):
            continue
        others = buses_at(excerpts.draw(stem, studio.seconds, rng))
        others = [bus for bus in others if bus.tracks[0].stems == (stem,)]
        sings = any(bus.tracks[0].kind == "voice" for bus in others)
        if others and studio.chance((1.6 * SWAPPED if sings else SWAPPED) if own else 1 if sings else ADDED):
            chosen = [bus for bus in chosen if bus not in own] + others
    kept = [bus for bus in chosen if bus.tracks[0].kind == "voice" or not studio.chance(0.08)]
    return kept or [Bus([excerpts.takes[place.take][0]], place, 0)]


def _produce(studio: Studio, bus: Bus, room: Tensor) -> Tensor:
    """The spectrum (2, freq) of a bus, at about unit power."""
    rng, kind, by_length = studio.rng, bus.tracks[0].kind, defaultdict[int, list[Tensor]](list)
    kind = "voice" if kind == "lead" else kind  # so that only its own sound tells a lead from a voice
    loudest = max(track.clip.level for track in bus.tracks)
    for track in bus.tracks:
        if len(bus.tracks) > 1 and track.clip.level < loudest and studio.chance(0.1):
            continue
        level = (track.clip.level / loudest) ** 0.5 * gain(rng.normal(0, 3))
        waveform = studio.read(track, bus.place, bus.semitones)
        by_length[waveform.shape[-1]].append(placed(waveform, *_position(studio, kind)).mul_(level))
    spectrum = add_up(studio.spectrum(_dynamics(studio, add_up(parts), kind)) for parts in by_length.values())

    low_cut = {"voice": rng.uniform(50, 190), "other": studio.between(25, 180)}.get(kind, rng.uniform(15, 50))
    tone = studio.tone(2.5 if kind in ("voice", "band") else 3.5, low_cut)
    if kind == "voice" and studio.chance(0.25):  # quiet singing and falsetto have weak upper harmonics
        tone *= studio.low_pass(rng.uniform(250, 900), rng.uniform(0.6, 1.8)) + rng.uniform(0.02, 0.15)
    if kind == "bass" and studio.chance(0.4):
        tone *= studio.low_pass(studio.between(150, 2500), rng.uniform(1, 2.5))
    spectrum = at_unit_spectrum(spectrum * studio.response(tone))
    if kind in ("voice", "other") and studio.chance(0.13):
        spectrum *= studio.echoes(0.005, 0.035, rng.uniform(-16, -4))
    if kind in ("voice", "other") and studio.chance(0.18):
        spectrum *= studio.echoes(0.08, 0.5, rng.uniform(-22, -8))
    if studio.chance(0.75):
        wet = spectrum.mean(0) * (room if kind != "drums" or studio.chance(0.4) else studio.tail(2, 0.2, 0.9))
        spectrum.add_(wet, alpha=gain(rng.uniform(*WET[kind])))
    return spectrum


def _position(studio: Studio, kind: str) -> tuple[float, float]:
    """The width and the pan of a track."""
    moved = studio.chance({"voice": 0.2, "other": 0.35, "band": 0}.get(kind, 0.08))
    width = studio.rng.uniform(0.6, 1.1) if kind == "voice" else studio.rng.uniform(0.2, 1.3)
    return studio.rng.choice([-1, 1]) * width * (not studio.chance(0.1)), studio.rng.uniform(-1, 1) * moved


def _dynamics(studio: Studio, waveform: Tensor, kind: str) -> Tensor:
    if kind != "band" and studio.chance(0.55):
        waveform = waveform * studio.compressor(waveform)
    if kind != "band" and studio.chance(0.3 if kind in ("drums", "bass") else 0.12):
        waveform = (at_unit_power(waveform) * studio.between(0.15, 1.2 if kind == "bass" else 0.7)).tanh()
    if studio.chance(0.2 if kind == "voice" else 0.06):
        waveform = waveform * studio.entrance(waveform.shape[-1])
    return waveform


def _master(studio: Studio, spectra: Tensor, rest: int) -> TrainingScene:
    """From the stems' spectra (stem, 2, freq). Hiss and rumble go to the stem `rest`."""
    rng = studio.rng
    if studio.chance(0.35):
        colour = studio.low_pass(studio.between(8, 35), 3) if studio.chance(0.3) else studio.tone(4, 0)
        noise = at_unit_spectrum(studio.spectrum(studio.noise(2, studio.samples)) * studio.response(colour))
        spectra[rest] += noise * gain(rng.uniform(-55, -28) + 20 * bool(colour[-1] < 1e-4))
    if studio.chance(0.06):  # played in a room, and recorded again
        spectra = spectra.mean(1, keepdim=True).lerp(spectra, rng.random()) * (1 + studio.tail(2, 0.2, 0.8))
    if studio.chance(0.08):  # spaced microphones, or a skewed tape
        turns = torch.arange(studio.bins, dtype=studio.like.dtype, device=studio.like.device)
        turns *= rng.choice([-1, 1]) * studio.between(2e-5, 5e-4) * 2 * np.pi / studio.seconds
        spectra[:, 1] *= torch.polar(torch.ones_like(turns), turns)
    mono = studio.chance(MONO)
    if studio.chance(0.7 if mono else 0.15):  # a lower sample rate
        spectra[..., round(rng.choice([8000, 8000, rng.uniform(3500, 15_000)]) * studio.seconds) :] = 0
    stems = studio.waveform(spectra.mean(1, keepdim=True) if mono else spectra).expand(-1, 2, -1)
    if studio.chance(0.4):
        stems = stems * studio.compressor(stems.sum(0)).sqrt()
    if studio.chance(0.04):  # the song starts late
        stems = stems * studio.entrance(studio.samples)
    return TrainingScene(studio.through_mp3(stems.sum(0)) if studio.chance(MP3) else stems.sum(0), stems)
