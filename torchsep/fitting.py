"""What every iterative fit shares: its random numbers, its compiler setting and its loop."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import torch
from torch import Tensor

State = TypeVar("State")
Held = Mapping[Hashable, Tensor]


@dataclass(frozen=True)
class Fitting:
    """The circumstances of a fit. `tick` is called after every iteration.

    A layer notes in `found` what it learned of the sources' positions. Where that is `held`, it uses it unchanged: a
    block in which a source is silent would otherwise hand that source's stem to another.
    """

    generator: torch.Generator = field(default_factory=lambda: torch.Generator().manual_seed(0))
    compile: bool = False
    tick: Callable[[], None] = lambda: None
    held: Held = field(default_factory=dict)
    found: dict[Hashable, Tensor] = field(default_factory=dict)

    def uniform(self, *shape: int, like: Tensor) -> Tensor:
        """Random numbers in [0, 1) that are the same on every device and in both precisions.

        Callers leave the batch axes out of `shape`, so that a batch starts as its items would alone.
        """
        return torch.rand(shape, generator=self.generator, dtype=torch.float32).to(like, non_blocking=True)

    def iterate(
        self, step: Callable[[State], tuple[State, Tensor]], state: State, iterations: int
    ) -> tuple[State, Tensor]:
        """Repeat a step that returns the next state and the log-likelihood (...) of the one it was given.

        Returns the last state and the history (..., iteration).
        """
        history = []
        for _ in range(iterations):
            state, log_likelihood = step(state)
            history.append(log_likelihood)
            self.tick()
        return state, torch.stack(history, -1)
