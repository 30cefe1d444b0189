"""Making torch and torchsep take the simulated card for a real one."""

from contextlib import ExitStack, contextmanager
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import torch

from simulated.card import Card
from simulated.operators import Operators
from simulated.tensor import CardTensor
from torchsep.kernels import constants, fused
from torchsep.kernels.fused import cuda as forms
from torchsep.kernels.fused.batch import UnsuitableError
from torchsep.runtime import devices

NAME = "simulated card"


@contextmanager
def cuda(free_bytes=8 << 30, triton=True):
    """Yields the `Card`. With `triton`, the Triton forms are launched and counted as if they were built already."""
    card = Card()
    operators = Operators(card)
    # Tensors that outlive the session, such as a result's, can still be read.
    CardTensor.run = operators.run
    with ExitStack() as stack:
        for name, answer in _driver(card, free_bytes).items():
            stack.enter_context(patch.object(torch.cuda, name, answer))
        stack.enter_context(patch.object(constants, "PLAIN_TYPES", (torch.Tensor, CardTensor)))
        stack.enter_context(patch.object(forms, "usable", lambda device: triton))
        stack.enter_context(patch.object(forms, "run", lambda *call: _run_form(card, *call)))
        stack.enter_context(patch.object(forms, "launch", lambda *call, **options: _launch(card, *call, **options)))
        stack.enter_context(patch.object(torch._VF, "lstm", partial(_lstm, card, torch._VF.lstm), create=True))
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        torch._C._ensureCUDADeviceGuardSet()
        # With this, torch.tensor(data, device="cuda") is made on the CPU and then uploaded.
        stack.callback(torch._C._set_only_lift_cpu_tensors, torch._C._only_lift_cpu_tensors())
        torch._C._set_only_lift_cpu_tensors(True)
        for forget in (devices.gpu_fault.cache_clear, devices._automatic_device.cache_clear):
            forget()
            stack.callback(forget)
        with operators:
            yield card


def _driver(card, free_bytes):
    """What torch.cuda says of the card."""
    properties = SimpleNamespace(name=NAME, total_memory=free_bytes, major=8, minor=0, multi_processor_count=108)
    answers = {
        **dict.fromkeys(("_lazy_init", "set_device", "empty_cache", "reset_peak_memory_stats")),
        **dict.fromkeys(("current_device", "memory_reserved", "memory_allocated", "max_memory_allocated"), 0),
        **{"is_available": True, "is_bf16_supported": True, "is_current_stream_capturing": False, "device_count": 1},
        **{"get_device_name": NAME, "get_device_capability": (8, 0), "get_device_properties": properties},
        "mem_get_info": (free_bytes, free_bytes),
    }
    driver = {name: lambda *_, answer=answer, **__: answer for name, answer in answers.items()}
    return driver | {"synchronize": lambda *_: card.note("waits")}


def _run_form(card, name, arguments, options, device):
    """The Triton form is counted, and the torch form gives the values. Triton's interpreter tests that they agree."""
    if name not in forms.FORMS or not card.counting:
        return None
    try:
        forms.FORMS[name](*arguments, **options)
    except UnsuitableError:
        return None
    with card.unseen():
        return fused.TORCH_FORMS[name](*arguments, **options)


def _lstm(card, lstm, sequence, *arguments):
    """On a card, cuDNN takes the whole sequence in one call."""
    if sequence.is_cuda:
        card.note("launches")
    with card.unseen():
        return lstm(sequence, *arguments)


def _launch(card, kernel, programs, *arguments, **options):
    if not all(value.is_cuda and value.is_contiguous() for value in arguments if torch.is_tensor(value)):
        raise ValueError(f"{kernel} got a tensor that is not contiguous on the card")
    card.note("launches")
    shown = tuple(value.dtype if torch.is_tensor(value) else value for value in arguments)
    card.kernels.append((kernel, programs, shown, options))
