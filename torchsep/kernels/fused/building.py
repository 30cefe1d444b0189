"""Whether to build a Triton kernel. That takes seconds, in which the torch forms finish most jobs."""

import functools
import hashlib
import logging
import os
from contextlib import suppress
from pathlib import Path

import torch

from torchsep.kernels import fused

# Rough figures for a recent card. Building a method's kernels takes BUILD_SECONDS. Without them, each step takes
# longer by its launches, and by its passes over every point.
BUILD_SECONDS, STEP_SECONDS, POINT_SECONDS = 10.0, 2e-4, 4e-10

log = logging.getLogger(__name__)


class Builds:
    """A kernel that was built before is always used. Another is built once doing without has cost as much, or will."""

    def __init__(self) -> None:
        self._lost_seconds, self._announced = 0.0, False

    def expect(self, steps: int, points: float, device: torch.device) -> None:
        """A job is about to take this many steps, each over this many points."""
        if device.type != "cpu" and (seconds := steps * (STEP_SECONDS + points * POINT_SECONDS)) >= BUILD_SECONDS:
            self._lost_seconds += seconds

    def allow(self, variant: str, device: torch.device, points: int) -> bool:
        """Whether a step over this many points is to use the variant. Otherwise it counts as done without."""
        if _is_built(variant, device):
            return True
        if fused.chosen() != "triton" and self._lost_seconds < BUILD_SECONDS:
            self._lost_seconds += STEP_SECONDS + points * POINT_SECONDS
            return False
        if not self._announced:
            log.warning("building kernels for this GPU, which takes some seconds and is done only once")
        self._announced = True
        return True

    @staticmethod
    def remember(variant: str, device: torch.device) -> None:
        """The note lies in Triton's cache, so that clearing that removes it too."""
        with suppress(OSError):
            _folder(device).mkdir(parents=True, exist_ok=True)
            (_folder(device) / variant).touch()


builds = Builds()


@functools.cache
def _is_built(variant: str, device: torch.device) -> bool:
    return os.path.isfile(_folder(device) / variant)  # noqa: PTH113  (it never raises)


@functools.cache
def _folder(device: torch.device) -> Path:
    """One for each kind of card, version of torch and source of the kernels."""
    card = torch.cuda.get_device_capability(device) if device.type == "cuda" else ()
    digest = hashlib.sha256(repr((card, torch.__version__)).encode())
    for path in sorted([Path(__file__).with_name("cuda.py"), *Path(__file__).with_name("gpu").glob("*.py")]):
        digest.update(path.read_bytes())
    home = os.environ.get("TRITON_HOME") or os.path.expanduser("~")  # noqa: PTH111  (it never raises)
    return Path(
        os.environ.get("TRITON_CACHE_DIR") or Path(home, ".triton/cache"), f"torchsep-{digest.hexdigest()[:16]}"
    )
