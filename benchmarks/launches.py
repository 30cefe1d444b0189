"""How many kernels each default method would launch on a GPU for 10 s, with and without the Triton forms.

It runs on the CPU with a GPU's block sizes, and counts each torch operator that does work as one launch.
"""

import harness  # isort: skip

import logging
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsep
from torchsep.experiments.rooms import room_images
from torchsep.experiments.singer import accompany, sing
from torchsep.kernels import blocks, fused
from torchsep.kernels.fused import cuda
from torchsep.kernels.fused.batch import UnsuitableError

RATE = harness.RATE
FREE = {"empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view", "lift_fresh", "scalar_tensor"}


class Launches(TorchDispatchMode):
    """Counts those of the "rest", and those of the fusable steps as "torch" forms and as "Triton" forms."""

    def __init__(self) -> None:
        super().__init__()
        self.counts, self.place = Counter[str](), "rest"

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        idle = function.is_view or torch.Tag.inplace_view in function.tags or function.overloadpacket.__name__ in FREE
        self.counts[self.place] += not idle
        return function(*arguments, **(options or {}))

    def run(self, name: str, arguments: tuple[Any, ...], options: dict[str, Any], device: torch.device) -> Any:
        """The Triton form only counts, and the torch form gives the values."""
        if self.place != "rest":
            return None
        try:
            if name == "chain_posteriors":
                self.place = "host"
            elif name in cuda.FORMS:
                self.place = "Triton"
                cuda.FORMS[name](*arguments, **options)
                self.place = "torch"
            else:
                return None
            return fused.TORCH_FORMS[name](*arguments, **options)
        except UnsuitableError:
            return None
        finally:
            self.place = "rest"


def count(work: Callable[[], object]) -> Counter[str]:
    launches = Launches()
    forms = SimpleNamespace(run=launches.run, usable=lambda device: True)
    with ExitStack() as stack:
        for owner, name, value in (
            (blocks, "CPU_BLOCK_BYTES", blocks.gpu_block_bytes.get()),
            (fused, "_module", lambda device: forms),
            (cuda, "launch", lambda *arguments, **sizes: launches.counts.update(["Triton"])),
        ):
            stack.enter_context(patch.object(owner, name, value))
        with launches:
            work()
    return launches.counts


def main() -> int:
    torch.set_num_threads(1)  # the count is kept for one thread
    logging.disable(logging.WARNING)
    band, met, rows = harness.band(10, 3), [], {}
    panned, room = harness.panned_band(10, 3)[0].sum(0), room_images(band, RATE, rt60=0.15, spacing=0.2).sum(0)
    models = [torchsep.train(wave, sample_rate=RATE, overrides=["model.iterations=2"]) for wave in band[:2]]
    separate = partial(torchsep.separate, sample_rate=RATE, device="cpu")
    for method, audio, given in (
        ("panned", panned, {"n_sources": 3}),
        ("lgm-gsmm-gsmm", panned, {"n_sources": 3}),
        ("room", room, {"n_sources": 3}),
        ("codebooks", band[:2].sum(0), {"models": models}),
        ("voice", sing(10, RATE, 0) + sum(accompany(10, RATE, 0).values()), {}),
    ):
        counts = count(partial(separate, audio, method=method, **given))
        before, after = counts["rest"] + counts["torch"], counts["rest"] + counts["Triton"]
        inside = f"{counts['torch'] / counts['Triton']:.0f}" if counts["Triton"] else ""
        rows[method] = str(before), str(after), f"{before / after:.1f}", inside
        if counts["Triton"]:
            label = f"{method}: times fewer in the fused steps"
            met.append(harness.verdict(label, counts["torch"] / counts["Triton"], at_least=5))
    harness.table("launches", ["method", "torch forms", "with Triton", "times fewer", "in the fused steps alone"], rows)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
