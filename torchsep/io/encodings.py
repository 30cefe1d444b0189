"""The forms in which stems can be written. It imports nothing heavy, since `--help` lists them."""

from typing import NamedTuple

MP3_RATES = (8000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)


class Encoding(NamedTuple):
    container: str
    bits: int
    integers: bool  # or else it cannot clip
    most_channels: int = 2**16

    @property
    def suffix(self) -> str:
        return f".{self.container.lower()}"

    @property
    def subtype(self) -> str:
        return "MPEG_LAYER_III" if self.container == "MP3" else f"PCM_{self.bits}" if self.integers else "FLOAT"

    def rate_for(self, rate: int) -> int:
        """MP3 has few rates: the next higher, or from a multiple of 44.1 kHz that one."""
        if self.container != "MP3":
            return rate
        return next((allowed for allowed in MP3_RATES if allowed >= rate), 48_000 if rate % 44_100 else 44_100)


ENCODINGS = {
    "float": Encoding("WAV", 32, False),
    "wav16": Encoding("WAV", 16, True),
    "wav24": Encoding("WAV", 24, True),
    "flac": Encoding("FLAC", 24, True, 8),
    "mp3": Encoding("MP3", 24, True, 2),
}
