"""Banks of simulated impulse responses (source, channel, tap): before arrays, and at close microphones."""

import numpy as np
from numpy.random import Generator

from torchsep.experiments.arrays import Room, Wave, circle, line
from torchsep.experiments.counting import CIRCLES, LINES
from torchsep.experiments.meetings import RATE, close_up, seats
from torchsep.experiments.rooms import room_images

PLACES, TAPS = 4, RATE // 2
# Most recordings of a room are in stereo.
PAIRS = tuple((2, metres) for metres in (0.01, 0.02, 0.04, 0.15, 0.17, 0.2, 0.4))


def before_arrays(count: int, rng: Generator) -> list[Wave]:
    bank, lines = [], (*LINES, *PAIRS)
    for _ in range(count):
        kind = rng.integers(len(lines) + len(CIRCLES))
        microphones = line(*lines[kind]) if kind < len(lines) else circle(*CIRCLES[kind - len(lines)])
        places = seats(microphones, PLACES, rng)
        places[0, 0] *= rng.random() < 0.7  # someone is often straight ahead
        if kind < len(lines) and rng.random() < 0.4:  # a small room, with strong early reflections
            (channels, spacing), near = lines[kind], [(degrees, 0.55 + 0.35 * metres) for degrees, metres in places]
            rt60 = rng.uniform(0.11, 0.45)
            bank.append(
                room_images(_clicks(PLACES), RATE, rt60=rt60, spacing=spacing, channels=channels, positions=near)
            )
        else:
            room = Room.random(microphones, rng.uniform(0.15, 0.8), int(rng.integers(2**31)))
            bank.append(np.stack([room.response(x[0], x[1], n)[:, :TAPS] for n, x in enumerate(places)]))
    return [x / np.linalg.norm(x, axis=(1, 2), keepdims=True) for x in bank]


def at_close_microphones(count: int, rng: Generator) -> list[Wave]:
    def one(sources: int) -> Wave:
        metres, apart, rt60 = rng.uniform((0.05, 0.8, 0.2), (0.3, 2.5, 0.6))
        return close_up(_clicks(sources), metres, apart, rt60, int(rng.integers(2**31))).images

    return [one(int(rng.choice([2, 2, 3, 4]))) for _ in range(count)]


def _clicks(count: int) -> Wave:
    return np.eye(1, TAPS).repeat(count, 0)
