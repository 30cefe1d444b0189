"""`torchsep info`"""

import os
import platform
from argparse import Namespace
from contextlib import suppress
from importlib import metadata

import torch

import torchsep
from torchsep.cli.status import DONE, INPUT_FAILED
from torchsep.cli.tables import print_table
from torchsep.experiments import comparison
from torchsep.kernels import fused
from torchsep.kernels.fused import cpu, cuda
from torchsep.runtime import plugins
from torchsep.runtime.cores import allowed_cores
from torchsep.runtime.devices import exact_arithmetic, gpu_fault

PACKAGES = ("torch", "torchaudio", "triton", "numpy", "soundfile", "av", "hydra-core")


def run(arguments: Namespace) -> int:
    device = torch.device("cuda", torch.cuda.current_device()) if gpu_fault() is None else torch.device("cpu")
    rows = [
        ("torchsep", torchsep.__version__),
        ("Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"),
    ]
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            rows.append((package, metadata.version(package)))
    rows += [("plugins", ", ".join(plugins.packages()) or "none"), ("device", _device(device)), ("threads", _threads())]
    with torch.no_grad(), exact_arithmetic():
        print_table(("what", "here"), [*rows, ("CPU kernels", _cpu_kernels()), ("CUDA kernels", _cuda_kernels(device))])
    if not arguments.check:
        return DONE
    print(f"\nEach fused kernel against its torch form, on {device}:", flush=True)
    kernels = list(comparison.kernels(device))
    _print(kernels, "kernel", "fused", "torch form")
    print(f"\nEach method on {device} against its torch forms on the CPU, on synthesised sound:", flush=True)
    methods = list(comparison.methods(device))
    _print(methods, "method", str(device), "CPU, torch forms")
    return DONE if all(row.agrees for row in (*kernels, *methods)) else INPUT_FAILED


def _print(rows: list[comparison.Row], what: str, first: str, second: str) -> None:
    cells = [
        (row.name, 1e3 * row.seconds, 1e3 * row.reference_seconds, row.finding, "yes" if row.agrees else "NO")
        for row in rows
    ]
    if cells:
        print_table((what, f"{first} (ms)", f"{second} (ms)", "result", "agrees"), cells)
    else:
        print("None is in use.")


def _device(device: torch.device) -> str:
    if device.type == "cpu":
        return (
            f"cpu, since the GPU does not work: {fault}"
            if (fault := gpu_fault())
            else "cpu, since PyTorch finds no CUDA device"
        )
    card = torch.cuda.get_device_properties(device)
    memory = f"{card.total_memory / 2**30:.0f} GB"
    return f"{device}: {card.name}, sm_{card.major}{card.minor}, {memory}, CUDA {torch.version.cuda}"


def _threads() -> str:
    threads, cores = torch.get_num_threads(), allowed_cores()
    return f"{min(threads, cores)}: torch has {threads}, and this process may use {cores} of {os.cpu_count()} cores"


def _cpu_kernels() -> str:
    chosen, used = fused.chosen(), cpu.instruction_set()
    if chosen == "torch" or used is None:
        return f"torch forms, since {f'{fused.VARIABLE}=torch' if chosen == 'torch' else cpu.extension()[1]}"
    why = f"the fastest that this CPU runs, of {', '.join(cpu.instruction_sets())}"
    if chosen not in ("auto", "triton"):
        why = (
            f"since {fused.VARIABLE}={chosen}"
            if chosen == used
            else f"{why}; {fused.VARIABLE}={chosen} is none of them"
        )
    return f"C++, {used}: {why}"


def _cuda_kernels(device: torch.device) -> str:
    if device.type == "cpu":
        return "none, without a GPU"
    if fused.chosen() == "torch" or not cuda.usable(device):
        return f"torch forms, since {f'{fused.VARIABLE}=torch' if fused.chosen() == 'torch' else cuda.kernels()[1]}"
    return "; ".join(
        f"{name}: {f'torch form, since {fault}' if (fault := cuda.fault(name, device)) else 'Triton'}"
        for name in cuda.FORMS
    )
