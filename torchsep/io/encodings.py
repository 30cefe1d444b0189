"""The forms in which stems can be written. It imports nothing heavy, since `--help` lists them."""

from typing import NamedTuple


class Encoding(NamedTuple):
    container: str
    bits: int
    integers: bool

    @property
    def suffix(self) -> str:
        return f".{self.container.lower()}"

    @property
    def subtype(self) -> str:
        return f"PCM_{self.bits}" if self.integers else "FLOAT"


ENCODINGS = {
    "float": Encoding("WAV", 32, False),
    "wav16": Encoding("WAV", 16, True),
    "wav24": Encoding("WAV", 24, True),
    "flac": Encoding("FLAC", 24, True),
}
MAX_FLAC_CHANNELS = 8
