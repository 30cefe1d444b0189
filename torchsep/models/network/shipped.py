"""The networks that ship with torchsep."""

from torchsep.models.network.weights import MaskNetWeights
from torchsep.models.trained import load_default
from torchsep.pretrained import NETWORKS, model_file


def shipped_network(name: str) -> MaskNetWeights:
    """One of the NETWORKS, read once."""
    return load_default(model_file(NETWORKS[name])).part(MaskNetWeights)
