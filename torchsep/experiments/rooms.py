"""Simulated rooms. They need pyroomacoustics, the `rooms` extra."""

from collections.abc import Sequence

import numpy as np

from torchsep.experiments.instruments import Wave
from torchsep.runtime.errors import ConfigError

# The room of Arberet 2012, section 6.3, and the middle of its microphones, in metres.
SIZE, CENTRE = (4.45, 3.55, 2.5), (2.2, 1.6, 1.4)
# (degrees to the right, metres): the talkers and players of El Chami 2009, Table 2.
TALKERS = ((50, 1.2), (-15, 1.1), (-45, 1.0), (15, 0.8))
PLAYERS = ((45, 1.1), (-30, 0.9), (5, 1.0))


def room_images(
    sources: Wave,
    rate: int,
    *,
    rt60: float,
    spacing: float,
    channels: int = 2,
    positions: Sequence[tuple[float, float]] = TALKERS,
) -> Wave:
    """Sources (source, sample) as a line of microphones, left to right, hears them: (source, channel, sample)."""
    try:
        import pyroomacoustics
    except ImportError:
        raise ConfigError("simulating a room needs pyroomacoustics; run `pip install pyroomacoustics`") from None
    absorption, reflections = pyroomacoustics.inverse_sabine(rt60, SIZE)
    room = pyroomacoustics.ShoeBox(SIZE, rate, materials=pyroomacoustics.Material(absorption), max_order=reflections)
    offsets = spacing * (np.arange(channels) - (channels - 1) / 2)
    room.add_microphone_array((CENTRE + np.outer(offsets, (1, 0, 0))).T)
    for signal, (degrees, metres) in zip(sources, positions[: len(sources)], strict=True):
        angle = np.radians(degrees)
        room.add_source(CENTRE + metres * np.array([np.sin(angle), np.cos(angle), 0]), signal)
    return room.simulate(return_premix=True)[..., : sources.shape[-1]]
