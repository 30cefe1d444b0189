"""The curve of a fit: its score after every iteration, for the model file and for TensorBoard."""

import math
from pathlib import Path

import torch
from torch import Tensor

from torchsep.io.atomic import check_writable
from torchsep.runtime.errors import ConfigError

# A model file keeps at most this many points of a curve, evenly spaced.
MOST_POINTS = 10_000


class History:
    """The scores stay on the device, unless they are logged."""

    def __init__(self, tag: str = "", folder: str | None = None) -> None:
        self._tag, self._scores, self._count, self._writer = tag, list[Tensor](), 0, None
        if folder is not None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(folder, flush_secs=5)

    def add(self, score: Tensor | float) -> None:
        self._scores.append(torch.as_tensor(score).detach().double().view(1))
        self._count += 1
        if self._writer:
            self._writer.add_scalar(self._tag, float(score), self._count)

    def resume(self, scores: Tensor | None) -> None:
        """After those of a checkpoint."""
        if scores is not None and len(scores):
            self._scores, self._count = [scores], len(scores)

    def scores(self) -> Tensor:
        """(iteration,)"""
        if not self._scores:
            return torch.zeros(0, dtype=torch.float64)
        self._scores = [torch.cat(self._scores)]
        return self._scores[0]

    def stored(self) -> list[float]:
        scores = self.scores().tolist()
        return [float(f"{score:.7g}") for score in scores[:: math.ceil(len(scores) / MOST_POINTS) or 1]]

    def close(self) -> None:
        if self._writer:
            self._writer.close()


def check_tensorboard(folder: str) -> None:
    try:
        import torch.utils.tensorboard  # noqa: F401
    except ImportError:
        raise ConfigError("tensorboard= needs that package; run `pip install tensorboard`") from None
    check_writable(Path(folder))
