"""The small network that tells stems apart by their sound. Importing this makes its kind known to `load_model`."""

from torchsep.models.network import weights

__all__ = ["weights"]
