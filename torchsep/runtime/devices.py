"""Choosing a device, keeping within its memory, and keeping its arithmetic exact."""

import contextvars
import functools
import logging
import os
import re
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import torch

from torchsep.kernels.blocks import frame_blocks, gpu_block_bytes
from torchsep.kernels.constants import has_default_device
from torchsep.runtime.errors import ConfigError, InputError, one_line
from torchsep.runtime.ranks import process_rank

Result = TypeVar("Result")

# A kernel holds several working tensors at once, beside the planes of its stack.
BLOCKS_IN_MEMORY, LEAST_BLOCK_BYTES, MOST_BLOCK_BYTES, SHRINK = 32, 1 << 22, 1 << 30, 4

# A CPU that is out of memory has no error type. These are the words of torch, C++, MKL, oneDNN, Python's threads and
# the loader of shared libraries.
_NO_MEMORY = re.compile(
    r"allocate memory|bad.alloc|(not enough|out of) memory|could not (create|execute) a (primitive|memory|reorder)"
    r"|Inconsistent configuration parameters|can't start new thread|Resource temporarily unavailable|failed to map",
    re.IGNORECASE,
)
NVIDIA_DRIVER = Path("/proc/driver/nvidia/version")

log = logging.getLogger(__name__)
_lock, _restore, _users = threading.Lock(), ExitStack(), 0


class DeviceFullError(InputError):
    """Even the smallest blocks do not fit."""


def pick_device(name: str) -> torch.device:
    if name == "auto":
        return torch.device(_automatic_device())
    if not re.fullmatch(r"cpu|cuda(:\d+)?", name):
        raise ConfigError(f"device must be auto, cpu, cuda or cuda:N, not {name!r}")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= (count := torch.cuda.device_count()):
        raise ConfigError(f"device={name}, but PyTorch finds {count or 'no'} CUDA devices here; use device=cpu or auto")
    return device


@functools.cache
def gpu_fault() -> str | None:
    """Why no GPU can be used: "" if there is none to speak of, and None if one works."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")  # torch names an old driver or card only in a warning
        try:
            if not torch.cuda.is_available():
                if NVIDIA_DRIVER.exists() and not torch.version.cuda and os.environ.get("CUDA_VISIBLE_DEVICES") != "":
                    return "there is an NVIDIA driver, but this build of PyTorch has no CUDA"
                return one_line(caught[0].message) if caught else ""
            if abs(_try_gpu() - 64) < 0.1:
                return None
            return "it gets a simple sum wrong"
        except Exception as error:  # its failures share no type
            return "; ".join(one_line(cause)[:240] for cause in (error, *(warning.message for warning in caught[:1])))


def _try_gpu() -> float:
    """A kernel of torch's own, one of cuBLAS and one of cuFFT. Among several, on this process's GPU."""
    rank = process_rank()
    ones = torch.ones(8, 8, device="cuda" if rank.local is None else f"cuda:{rank.gpu(torch.cuda.device_count())}")
    return float(torch.fft.rfft(ones @ ones).real.amax())


@functools.cache
def _automatic_device() -> str:
    if fault := gpu_fault():
        log.warning("using the CPU, since the GPU does not work: %s", fault)
    return "cuda" if fault is None else "cpu"


def free_bytes(device: torch.device) -> int:
    """Of a GPU, with what torch has reserved and does not use."""
    idle = torch.cuda.memory_reserved(device.index) - torch.cuda.memory_allocated(device.index)
    return torch.cuda.mem_get_info(device.index)[0] + idle


def synchronised_clock(device: torch.device) -> float:
    """Seconds, once the device has done all that it was given."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def within_memory(
    work: Callable[[], Result], device: torch.device, remedy: str = "set a smaller block_seconds, such as 5"
) -> Result:
    """On a GPU, size the kernels' blocks by its free memory, and start again with smaller ones if it runs out."""
    if device.type == "cpu":
        return work()
    size = min(max(free_bytes(device) // BLOCKS_IN_MEMORY, LEAST_BLOCK_BYTES), MOST_BLOCK_BYTES)
    while True:
        context = contextvars.copy_context()
        context.run(gpu_block_bytes.set, size)
        with suppress(torch.cuda.OutOfMemoryError):
            return context.run(work)
        # Only here has the error let go of the tensors in its traceback.
        torch.cuda.empty_cache()
        if size == LEAST_BLOCK_BYTES:
            raise DeviceFullError(f"{device} is out of memory; {remedy}, or use device=cpu")
        size = max(size // SHRINK, LEAST_BLOCK_BYTES)
        log.info("%s ran out of memory; trying again with blocks of %d MB", device, size >> 20)


@contextmanager
def enough_memory(remedy: str) -> Iterator[None]:
    """Turn running out of memory into one line."""
    try:
        yield
    except (MemoryError, RuntimeError, ImportError, OSError) as error:
        if not isinstance(error, MemoryError | torch.cuda.OutOfMemoryError) and not _NO_MEMORY.search(str(error)):
            raise
        raise InputError(f"there is not enough memory; {remedy}") from None


def whole_or_in_blocks(work: Callable[[list[slice]], Result], rows: torch.Tensor, remedy: str) -> Result:
    """The work on one slice of all the rows (row, ...), or on ever smaller blocks of them if a GPU has no room."""
    with suppress(torch.cuda.OutOfMemoryError):
        return work([slice(None)])
    return within_memory(lambda: work(frame_blocks(len(rows), rows[0].numel(), rows)), rows.device, remedy)


@contextmanager
def exact_arithmetic() -> Iterator[None]:
    """Switch off TF32, autocast and any default device, and put the caller's choices back afterwards.

    A likelihood is a sum over hundreds of bins, and states differ by less than the three digits that those keep.
    """
    global _users
    with _lock:  # TF32 is set for the whole process, so the last thread to leave puts it back
        if not _users:
            _switch_off_tf32(_restore)
        _users += 1
    try:
        with ExitStack() as stack:
            if has_default_device():
                stack.enter_context(torch.device("cpu"))
            for kind in ("cpu", "cuda") if torch.cuda.is_available() else ("cpu",):
                stack.enter_context(torch.autocast(kind, enabled=False))
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()


def _switch_off_tf32(undo: ExitStack) -> None:
    backends = torch.backends
    # From torch 2.9 there are two sets of switches, and reading an old one fails once a new one was set.
    new = [getattr(*place, None) for place in ((backends.cuda, "matmul"), (backends.mkldnn, "matmul"))]
    for switch in (*new, convolutions := getattr(backends.cudnn, "conv", None)):
        with suppress(AttributeError):
            undo.callback(setattr, switch, "fp32_precision", getattr(switch, "fp32_precision"))  # noqa: B009
    with suppress(RuntimeError):
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")
    if convolutions is None:
        undo.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
        backends.cudnn.allow_tf32 = False
    else:
        convolutions.fp32_precision = "ieee"
