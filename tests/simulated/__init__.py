"""A `cuda:0` that computes on the CPU. It has values, enforces CUDA's rules, and counts what a card would be asked.

    with simulated.cuda() as card:
        torchsep.separate(audio, rate, device="cuda")
    card.total("launches"), card.where("waits")

It says nothing of a card's speed, its rounding or its memory. Only the thread that enters it can make tensors there.
"""

from simulated.card import Card
from simulated.session import cuda
from simulated.tensor import GPU

__all__ = ["GPU", "Card", "cuda"]
