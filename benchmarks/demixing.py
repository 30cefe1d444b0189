"""AuxIVA, ILRMA, FastMNMF and WPE beside ssspy, pyroomacoustics and nara_wpe: the same iterations on the same STFT.

Each contender has one thread, and the same precision as the others.
The tests check that they agree from the same start.
"""

import harness  # isort: skip

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from nara_wpe.wpe import wpe_v6, wpe_v8
from pyroomacoustics import bss
from ssspy.bss.ilrma import GaussILRMA
from ssspy.bss.iva import AuxLaplaceIVA
from ssspy.bss.mnmf import FastGaussMNMF
from threadpoolctl import threadpool_limits
from torch import Tensor

from torchsep.experiments.arrays import Room, line
from torchsep.kernels.signal.stft import Stft
from torchsep.kernels.spatial.demixing import demix
from torchsep.models import demixing, reverberation
from torchsep.runtime.fitting import Fitting

ITERATIONS, RANK, TAPS, DELAY, WPE_ITERATIONS = 5, 8, 10, 3, 3
# In float32, where it is not 5.
LEAST = {("auxiva", 2): 3, ("ilrma", 2): 3, ("wpe", 2): 4, ("wpe", 4): 4, ("wpe", 8): 4}
Peers = dict[str, Callable[[], object]]


def auxiva(spectrum: Tensor) -> object:
    start = demix(spectrum, demixing.identity(spectrum))
    return demixing.fit_iva(spectrum, start, len(spectrum), "laplace", ITERATIONS, Fitting())


def factorised(update: demixing.GainUpdate, spectrum: Tensor) -> object:
    size, frames, bins = spectrum.shape
    gains = (demixing.one_row_each if update == "fixed" else demixing.leaky_rows)(size, spectrum)
    factors = (torch.rand(size, *shape).to(spectrum.real) + 0.1 for shape in ((frames, RANK), (RANK, bins)))
    start = demixing.Factorised(demix(spectrum, demixing.identity(spectrum)), gains, *factors)
    return demixing.fit_factorised(spectrum, start, update, ITERATIONS, Fitting())


def peers(name: str, spectrum: np.ndarray) -> Peers:
    """For (channel, frame, freq), in each library's own order of axes."""
    frames_first, channels_first, bins_first = (
        spectrum.transpose(order).copy() for order in ((1, 2, 0), (0, 2, 1), (2, 0, 1))
    )
    quiet, count = {"record_loss": False}, {"n_iter": ITERATIONS}
    raw = quiet | {"scale_restoration": False}
    return {
        "auxiva": {
            "pyroomacoustics": lambda: bss.auxiva(frames_first, proj_back=False, **count),
            "ssspy": lambda: AuxLaplaceIVA(**raw)(channels_first, **count),
        },
        "ilrma": {
            "pyroomacoustics": lambda: bss.ilrma(frames_first, proj_back=False, n_components=RANK, **count),
            "ssspy": lambda: GaussILRMA(RANK, **raw)(channels_first, **count),
        },
        # Both end with a filter, which is not an iteration's work, so that is timed apart and taken off.
        "fastmnmf": {
            "pyroomacoustics": lambda n_iter=ITERATIONS: bss.fastmnmf2(frames_first, None, n_iter, RANK),
            "ssspy": lambda n_iter=ITERATIONS: FastGaussMNMF(RANK, **quiet)(channels_first, n_iter),
        },
        "wpe": {
            "nara_wpe, batched": lambda: wpe_v6(bins_first, TAPS, DELAY, WPE_ITERATIONS),
            "nara_wpe, by bin": lambda: wpe_v8(bins_first, TAPS, DELAY, WPE_ITERATIONS),
        },
    }[name]


OURS = {
    "auxiva": auxiva,
    "ilrma": partial(factorised, "fixed"),
    "fastmnmf": partial(factorised, "shared"),
    "wpe": lambda spectrum: reverberation.late_part(spectrum, DELAY, TAPS, WPE_ITERATIONS, Fitting()),
}


def compare(name: str, spectrum: Tensor) -> float:
    """How many times as fast as the fastest peer."""
    theirs = peers(name, spectrum.cpu().numpy())
    if len(spectrum) > 4:
        theirs.pop("ssspy", None)  # already the slower on four channels, and on eight it takes minutes
    filters = {f"{peer} filter": partial(call, 0) for peer, call in theirs.items() if name == "fastmnmf"}
    seconds = harness.race({"torchsep": partial(OURS[name], spectrum)} | theirs | filters, rounds=3)
    fastest, peer = min((seconds[rival] - seconds.get(f"{rival} filter", 0), rival) for rival in theirs)
    print(f"{spectrum.dtype}: {1e3 * seconds['torchsep']:.0f} ms; {peer} takes {1e3 * fastest:.0f} ms")
    return fastest / seconds["torchsep"]


def main() -> int:
    harness.parser(__doc__).parse_args()
    torch.set_num_threads(1)
    print(harness.describe_machine())
    met, ratios = [], {name: [] for name in OURS}
    for channels in (2, 4, 8):
        room = Room.random(line(channels, 0.05), 0.4, 0)
        places = zip(harness.band(10, channels), np.linspace(-60, 60, channels), strict=True)
        mixture = torch.tensor(sum(room.image(sound, angle, 1.2, n) for n, (sound, angle) in enumerate(places))).float()
        mixture = mixture / mixture.std() + 0.01 * torch.randn_like(mixture)
        with threadpool_limits(1):
            for name in OURS:
                stft = Stft(512, 128, "hann") if name == "wpe" else Stft(2048, 512, "hann")
                spectrum = stft.analyse(mixture.to(harness.device))
                ratios[name].append(ratio := (compare(name, spectrum), compare(name, spectrum.cdouble())))
                label = f"{name} on {channels} channels, times as fast"
                met.append(harness.verdict(label, ratio[0], at_least=LEAST.get((name, channels), 5)))
                met.append(harness.verdict(f"{label} in float64", ratio[1], at_least=2))
    rows = {name: [f"{single:.1f} ({double:.1f})" for single, double in pairs] for name, pairs in ratios.items()}
    harness.table("demixing", ["method", "2 channels", "4 channels", "8 channels"], rows)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
