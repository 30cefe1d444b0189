"""Models of songs. Importing this makes their kinds known to `load_model`."""

from torchsep.models.voice import segmenter

__all__ = ["segmenter"]
