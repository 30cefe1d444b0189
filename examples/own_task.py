"""A layer and a task of one's own, in one file. Does smoothing over time help instruments that are panned close?

torchsep experiment --plugin examples/own_task.py experiment=examples/own_task.yaml
"""

from dataclasses import dataclass

import numpy as np
from torch.nn.functional import avg_pool1d

from torchsep import layers, metrics
from torchsep.experiments import Task


@dataclass(frozen=True)
class BlurLayer(layers.Decoupled):
    """Each source's power, averaged over three frames."""

    kind = "blur"

    def fit(self, observed, noise, fitting):
        rows = (observed + noise).mT
        return avg_pool1d(rows.flatten(0, -3), 3, 1, 1).view(rows.shape).mT, None


class ClosePansTask(Task):
    name = "close-pans"
    measures = ("si_sdr",)

    def choose(self, setup):
        return self.draws("stems/poly", setup.sources)

    def mix(self, setup, paths, index):
        return self.gains(setup).T[..., None] * self.sources(paths)[:, None]

    def score(self, setup, images, label):
        found = self.separate(setup, images, mixing=self.gains(setup)).images
        return {"si_sdr": metrics.si_sdr(images, found).mean()}

    def gains(self, setup):
        angles = np.radians(np.linspace(35, 55, setup.sources))
        return np.stack([np.cos(angles), np.sin(angles)])
