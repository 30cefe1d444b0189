"""Whether a recording is a produced song, by its positions and by how much of its sound is voices."""

import math
from collections.abc import Callable

from torch import Tensor

from torchsep.layers.network.mask_net import MaskNetLayer
from torchsep.models.network.weights import MaskNetWeights
from torchsep.models.spatial.scene import MOSTLY_CENTRED, PANNED_ABOVE, Item, Onsets, Pans, Scene
from torchsep.models.trained import load_default
from torchsep.models.voice.melody import RATE

# Voices are looked for in excerpts of this total length.
LISTENING_SECONDS = 20
# If voices are less than the first share of the sound, nobody sings. If they are more than the second, nobody plays.
SOME_VOICE, NEARLY_ALL = 0.12, 0.85
# One talker in a noisy room is more than this share.
MOSTLY_VOICE = 0.7
# In a room, the bins of an onset agree on its delay by more than this, since it has a direct path.
DIRECT_PATH = 0.22
# Shares of centred onsets, given direct paths. Under the first it is a room, and under the second a song needs voices.
FEW_CENTRED, HALF_CENTRED = 0.25, 0.5
# The recording is a song if the voices' share of its sound lies between two bounds.
Bounds = tuple[float, float]
NEVER, ALWAYS = (math.inf, -math.inf), (-math.inf, math.inf)


def is_song(scene: Scene, excerpt: Callable[[int, float], Tensor]) -> bool:
    """A batch is one if all of its items are.

    `excerpt` gives so many seconds at a rate, at unit level. It is called only if the positions leave a doubt.
    """
    lows, highs = zip(*map(_bounds, scene.items), strict=True)
    low, high = bounds = NEVER if scene.microphones else (max(lows), min(highs))
    if bounds in (NEVER, ALWAYS):
        return bounds == ALWAYS
    return low < _voice_share(excerpt(LISTENING_SECONDS, RATE)) < high


def is_speech(excerpt: Callable[[int, float], Tensor]) -> bool:
    """Whether voices are most of the sound, so that any rest is noise and no band."""
    return _voice_share(excerpt(LISTENING_SECONDS, RATE)) > MOSTLY_VOICE


def _voice_share(waveform: Tensor) -> float:
    """How much of the sound the default mask network takes for voices, in the item where that is most."""
    network = load_default(MaskNetLayer().default_models["mask-net"]).part(MaskNetWeights)
    voice = network.separate(waveform, RATE, MaskNetLayer.overlap)[..., 0, :, :]
    return float((voice * waveform).mean((-2, -1)).max())


def _bounds(item: Item) -> Bounds:
    if item.onsets:
        return _bounds_with_delays(item.onsets)
    return _bounds_with_pans(item.pans, item.sources) if item.pans else ALWAYS


def _bounds_with_delays(onsets: Onsets) -> Bounds:
    """Spaced microphones and doubled parts give songs delays too, and in a room a source may be straight ahead."""
    direct = onsets.direct > DIRECT_PATH
    if onsets.centred > MOSTLY_CENTRED:
        return ALWAYS
    if direct and onsets.centred < FEW_CENTRED:
        return NEVER
    least = SOME_VOICE if direct and onsets.centred < HALF_CENTRED else -math.inf
    return least, NEARLY_ALL * (1 + onsets.centred / MOSTLY_CENTRED) / 2


def _bounds_with_pans(pans: Pans, sources: int) -> Bounds:
    """Talkers before coincident microphones are panned too, though not cleanly."""
    if pans.clean:
        return NEVER
    # Dense sources such as strummed guitars seldom sound alone, which blurs their directions as reverberation would.
    if sources > 2 and pans.realness > PANNED_ABOVE and pans.centred < HALF_CENTRED and not pans.narrow:
        return SOME_VOICE, NEARLY_ALL
    return (-math.inf, NEARLY_ALL) if pans.sharp or pans.centred < HALF_CENTRED else ALWAYS
