"""What every iterative fit shares: its random numbers and its loop."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import torch
from torch import Tensor

State = TypeVar("State")
# The history is gathered after so many steps. A small tensor kept from each would pin the heap between the large ones.
HISTORY_PIECE = 128


@dataclass(frozen=True)
class Fitting:
    """What a fit draws on: a seeded `generator`, and `tick`, to call after every iteration."""

    generator: torch.Generator = field(default_factory=lambda: torch.Generator().manual_seed(0))
    compile: bool = False  # a released field, which has no effect
    tick: Callable[[], None] = lambda: None

    @classmethod
    def seeded(cls, seed: int) -> Self:
        """One whose random numbers follow from this seed."""
        return cls(torch.Generator().manual_seed(seed))

    def spawn(self, count: int) -> list[Self]:
        """Copies with random numbers of their own, for fits that run at once."""
        seeds = torch.randint(2**32, (count,), generator=self.generator, device="cpu").tolist()
        return [replace(self, generator=torch.Generator().manual_seed(seed)) for seed in seeds]

    def counting(self, fits: int) -> Self:
        """For that many fits in one batch, so that each of its ticks counts for them all."""

        def tick() -> None:
            for _ in range(fits):
                self.tick()

        return replace(self, tick=tick)

    def uniform(self, *shape: int, like: Tensor) -> Tensor:
        """Random numbers in [0, 1) that are the same on every device and in both precisions.

        Callers leave the batch axes out of `shape`, so that a batch starts as its items would alone.
        """
        return torch.rand(shape, generator=self.generator, dtype=torch.float32, device="cpu").to(
            like, non_blocking=True
        )

    def normal(self, *shape: int, like: Tensor) -> Tensor:
        """Circular complex Gaussian numbers of variance 1, in the precision of the real tensor `like`."""
        values = torch.randn(shape, generator=self.generator, dtype=torch.complex64, device="cpu")
        return values.to(like.device, like.dtype.to_complex())

    def iterate(
        self, step: Callable[[State], tuple[State, Tensor]], state: State, iterations: int
    ) -> tuple[State, Tensor]:
        """Repeat a step that returns the next state and the log-likelihood (...) of the one it was given.

        Returns the last state and the history (..., iteration).
        """
        history = []
        for first in range(0, iterations, HISTORY_PIECE):
            recent = []
            for _ in range(min(HISTORY_PIECE, iterations - first)):
                state, log_likelihood = step(state)
                recent.append(log_likelihood)
                self.tick()
            history.append(torch.stack(recent, -1))
        return state, history[0] if len(history) == 1 else torch.cat(history, -1)
