"""After `pip install examples/plugin`, torchsep has this package's layers, methods and kind of model."""

from torchsep_example import palettes, smooth

__all__ = ["palettes", "smooth"]
