"""A device and its fused kernels against the torch forms: in results and in time."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.signal import fftconvolve

from torchsep.api import separate
from torchsep.experiments.piece import play, stereo_images
from torchsep.experiments.singer import accompany, sing
from torchsep.kernels import fused
from torchsep.kernels.fused import samples
from torchsep.metrics.ratios import image_sdr
from torchsep.runtime.devices import exact_arithmetic, synchronised_clock
from torchsep.runtime.errors import one_line
from torchsep.training.api import train

RATE = 16_000
# Rounding steers a fit to another optimum, so stems agree by their scores and not sample by sample.
TOLERANCE_DB = 0.5


class Row(NamedTuple):
    name: str
    seconds: float
    reference_seconds: float
    finding: str
    agrees: bool


def kernels(device: torch.device) -> Iterator[Row]:
    """On 10 s of three sources."""
    forms, sample = fused.forms_for(torch.empty(0, device=device)), samples.Sample((), 3, 160, 1025, 8, device=device)

    def compare(name: str) -> Row:
        with torch.no_grad(), exact_arithmetic():
            with fused.choosing("torch"):
                arguments = sample.arguments(name)
                wanted, theirs = _timed(partial(fused.TORCH_FORMS[name], *arguments), device, 9)
            found, ours = _timed(partial(forms.FORMS[name], *arguments), device, 9)
        error = samples.difference(found, wanted)
        return Row(name, ours, theirs, f"differs by {error:.0e}", error < samples.TOLERANCE)

    return (_guarded(name, compare) for name in (forms.FORMS if forms else ()))


def methods(device: torch.device) -> Iterator[Row]:
    scenes = _scenes()

    def compare(name: str) -> Row:
        images, work = scenes[name]
        found, ours = _timed(partial(work, images.sum(0), device), device, 1)
        with fused.choosing("torch"):
            wanted, theirs = _timed(partial(work, images.sum(0), "cpu"), torch.device("cpu"), 1)
        scores = [
            float(image_sdr(torch.from_numpy(images)[:, None], result.images.cpu()).amax(-1).mean())
            for result in (found, wanted)
        ]
        return Row(
            name, ours, theirs, "SDR {:.2f} against {:.2f} dB".format(*scores), scores[0] > scores[1] - TOLERANCE_DB
        )

    return (_guarded(name, compare) for name in scenes)


def _scenes() -> dict[str, tuple[np.ndarray, Callable[..., Any]]]:
    rng, quiet = np.random.default_rng(0), ["progress=false"]
    panned = np.stack(list(stereo_images(RATE).values()))
    responses = 0.03 * rng.standard_normal((3, 2, 1600)) * np.exp(-np.arange(1600) / 250)
    responses[:, 0, 10], responses[[0, 1, 2], 1, [4, 10, 16]] = 1, 1
    voices = np.stack([sing(8, RATE, seed, 0.2) for seed in range(3)])
    room = fftconvolve(voices[:, None], responses, axes=-1)[..., : voices.shape[-1]]
    song = np.stack([voices[0], np.sum(list(accompany(8, RATE, 0).values()), 0)])[:, None]

    def by(method: str, **given: Any) -> Callable[..., Any]:
        return lambda audio, device: separate(audio, RATE, method, overrides=quiet, device=device, **given)

    def trained(audio: np.ndarray, device: torch.device) -> Any:
        parts = play(RATE, 1)
        models = [train(parts[name], sample_rate=RATE, overrides=quiet, device=device) for name in ("piano", "drums")]
        return by("codebooks", models=models)(audio, device)

    return {
        **{method: (panned, by(method, n_sources=len(panned))) for method in ("panned", "lgm-gsmm-gsmm")},
        "room": (room, by("room", n_sources=3)),
        "voice": (song, by("voice")),
        "train, then codebooks": (np.stack([play(RATE, 0)[name] for name in ("piano", "drums")])[:, None], trained),
    }


def _timed(work: Callable[[], Any], device: torch.device, repeats: int) -> tuple[Any, float]:
    """Its result and its least time, after a call that warms up."""
    times = []
    for _ in range(repeats + 1):
        start, result = synchronised_clock(device), work()
        times.append(synchronised_clock(device) - start)
    return result, min(times[1:])


def _guarded(name: str, compare: Callable[[str], Row]) -> Row:
    try:
        return compare(name)
    except Exception as error:  # the report is for finding such faults, and must go on
        return Row(name, math.nan, math.nan, f"{type(error).__name__}: {one_line(error)[:200]}", False)
