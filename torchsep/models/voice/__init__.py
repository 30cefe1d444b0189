"""Models of songs. Importing this makes their kinds known to `load_model`."""

from torchsep.models.voice import mask_net, segmenter

__all__ = ["mask_net", "segmenter"]
