"""What the layers that return a voice and its music have in common."""

from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar

from torchsep.layers.base import Layer, Separated
from torchsep.layers.needs import Needs
from torchsep.models.voice.stems import MUSIC, VOICE, VOICE_AND_MUSIC
from torchsep.pretrained import model_file

# Blocks are long, since a song's pauses may be anywhere.
SONG = Needs(estimate=False, stems=VOICE_AND_MUSIC, activity=True, block_seconds=120)
# With less than this share of the other stem's energy, a stem counts as empty. The music's share is the larger,
# because a voice alone still leaves its room noise there.
NO_VOICE, NO_MUSIC = 0.015, 0.06


class VoiceLayer(Layer):
    """Each offers all the models for songs, so that any voice method takes the caller's, whichever it uses."""

    needs = SONG
    default_models: ClassVar[Mapping[str, Path]] = {
        name: model_file(name) for name in (*VOICE_AND_MUSIC, "segmenter", "mask-net")
    }

    @property
    def takes(self) -> tuple[str, ...]:
        return VOICE_AND_MUSIC if self.reads_estimate else ()

    def remark(self, result: Separated) -> str | None:
        return one_sided(result)


def one_sided(result: Separated) -> str | None:
    """Says so if there was little to separate."""
    if VOICE not in result.spans or MUSIC not in result.energies:
        return None
    voice, music, sung = result.energies[VOICE], result.energies[MUSIC], result.spans[VOICE]
    if not voice + music:
        return "the audio is silent, and so are both stems; check that it is the right file and track"
    if VOICE in result.labelled and not sung:
        return "there is no singing in the given spans; correct them, or leave them out"
    if not sung or voice < NO_VOICE * music:
        return (
            "there is little or no singing, so the music stem is nearly the whole input; "
            "to split the instruments, see `torchsep methods`"
        )
    if music < NO_MUSIC * voice:
        apart = ", and method=meeting tells talkers in a room apart" * (result.channels > 1)
        return f"there is little or no music, so the voice is nearly the whole input; method=speech cleans talk{apart}"
    return None
