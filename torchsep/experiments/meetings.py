"""Simulated conversations: before an array, and with a microphone on each talker."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import oaconvolve

from torchsep.experiments.arrays import Room, Wave, circle, line
from torchsep.models.activity import Spans, to_spans

RATE = 16_000
ARRAYS = {
    "pair, 4 cm": line(2, 0.04),
    "pair, 18 cm": line(2, 0.18),
    "line of 4, 1.5 cm": line(4, 0.015),
    "circle of 4": circle(4, 0.04),
    "circle of 6": circle(6, 0.05),
    "line of 8, 4 cm": line(8, 0.04),
}
# A turn lasts this long. The next begins between these times after its end, so some overlap.
TURN_SECONDS, GAP_SECONDS = (1.5, 7.0), (-1.2, 0.8)
FADE_SECONDS, LEVEL_DB, LEAST_DEGREES = 0.02, 4.0, 18
# A dry track sounds where it has this share of the power of its loud moments. Shorter pauses than this are bridged.
SOUNDING, PAUSE_SECONDS = 0.004, 0.5


@dataclass(frozen=True)
class Meeting:
    images: Wave  # (talker, channel, sample)
    noise: Wave  # (channel, sample)
    spans: list[Spans]

    @property
    def mixture(self) -> Wave:
        return self.images.sum(0) + self.noise


def take_turns(voices: Sequence[Wave], seed: int) -> Wave:
    """Dry tracks (talker, sample) in which each says the whole of their voice (sample,), a turn at a time."""
    rng, turns, now, last = np.random.default_rng(seed), [], 0.5 * RATE, -1
    left = [(x - x.mean()) / x.std() * 10 ** (rng.uniform(-LEVEL_DB, LEVEL_DB) / 20) for x in voices]
    while any(map(len, left)):
        chances = np.array([len(rest) * (1e-6 if who == last else 1) for who, rest in enumerate(left)])
        who = int(rng.choice(len(left), p=chances / chances.sum()))
        length = int(rng.uniform(*TURN_SECONDS) * RATE)
        turn, left[who] = np.split(left[who], [length if len(left[who]) > length + RATE else len(left[who])])
        gap = rng.uniform(*GAP_SECONDS)
        turns.append((who, start := int(now + RATE * (abs(gap) if last in (who, -1) else gap)), turn))
        now, last = max(now, start + len(turn)), who
    tracks = np.zeros((len(left), int(now) + RATE // 2), np.float32)
    for who, start, turn in turns:
        edge = np.minimum(np.arange(len(turn)), np.arange(len(turn))[::-1])
        tracks[who, start : start + len(turn)] += turn * np.minimum(1, edge / (FADE_SECONDS * RATE))
    return tracks


def spoken_spans(track: Wave) -> Spans:
    """When a dry track (sample,) sounds."""
    power = np.square(track[: len(track) // 800 * 800].reshape(-1, 800)).mean(1)
    spans: Spans = []
    for start, end in to_spans(np.repeat(power > SOUNDING * np.quantile(power[power > 0], 0.9), 5)):
        bridged = bool(spans) and start - spans[-1][1] < PAUSE_SECONDS
        spans.append((spans.pop()[0] if bridged else start, end))
    return spans


def seats(microphones: Wave, talkers: int, rng: np.random.Generator) -> Wave:
    """(degrees, metres) of each talker. A line cannot tell front from back, so they sit in front of one."""
    width = 360 - LEAST_DEGREES if microphones[:, 1].any() else 140
    slack = np.sort(rng.uniform(0, width - LEAST_DEGREES * (talkers - 1), talkers))
    degrees = rng.permutation(slack + LEAST_DEGREES * np.arange(talkers) - width / 2)
    return np.stack([degrees, rng.uniform(0.8, 2.0, talkers)], -1)


def before_an_array(tracks: Wave, microphones: Wave, rt60: float, snr_db: float, seed: int, turn: float = 0) -> Meeting:
    """Dry tracks (talker, sample) in a random room with diffuse noise. Each talker drifts by `turn` degrees."""
    room, rng = Room.random(microphones, rt60, seed), np.random.default_rng(seed)
    images = np.empty((len(tracks), len(microphones), tracks.shape[-1]), np.float32)
    for who, (degrees, metres) in enumerate(seats(microphones, len(tracks), rng)):
        images[who] = room.image(tracks[who], degrees, metres, who, turn)
        images[who] *= tracks[who].std() / images[who].std()
    return Meeting(images, _noise(room, images, snr_db, rng), list(map(spoken_spans, tracks)))


def close_up(tracks: Wave, metres: float, apart: float, rt60: float, seed: int, gain_db: float = 8) -> Meeting:
    """Sources (source, sample) round a table, `apart` metres from the next, each this far from a microphone."""
    rng, count = np.random.default_rng(seed), len(tracks)
    places = circle(count, apart / 2 / np.sin(np.pi / count)) + rng.uniform(-0.05, 0.05, (count, 3))
    toward = rng.standard_normal((count, 3)) * 0.3 + (0, 0, -1)
    microphones = places + metres * toward / np.linalg.norm(toward, axis=-1, keepdims=True)
    room, images = Room.random(microphones, rt60, seed), []
    for who, (track, place) in enumerate(zip(tracks, places, strict=True)):
        response = replace(room, centre=room.centre + place, microphones=microphones - place).response(0, 0, who)
        images.append(oaconvolve(track[None], response, axes=-1)[:, : len(track)])
    heard = (np.stack(images) * 10 ** (rng.uniform(-gain_db, gain_db, (count, 1)) / 20)).astype(np.float32)
    hiss = 0.003 * heard.sum(0).std() * rng.standard_normal(heard.shape[1:], np.float32)
    return Meeting(heard, hiss, list(map(spoken_spans, tracks)))


def _noise(room: Room, images: Wave, snr_db: float, rng: np.random.Generator) -> Wave:
    """Four seconds of diffuse noise, repeated, and the microphones' own hiss 15 dB under it."""
    samples = images.shape[-1]
    diffuse = np.tile(room.diffuse_noise(4 * RATE).astype(np.float32), samples // (4 * RATE) + 1)[:, :samples]
    return (diffuse + 0.18 * rng.standard_normal(diffuse.shape, np.float32)) * images.sum(0).std() / 10 ** (snr_db / 20)
