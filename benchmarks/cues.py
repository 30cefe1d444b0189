"""The classic cues beside librosa: from the same float32 magnitudes of a synthesised song, on one thread each."""

import harness  # isort: skip

import sys
from collections.abc import Callable

import librosa
import numpy as np
import torch
from threadpoolctl import threadpool_limits

from torchsep.experiments.singer import accompany, sing
from torchsep.kernels.voice import repetition
from torchsep.kernels.voice.hpss import percussive_share

RATE, SIZE, NEIGHBOURS, DISTANCE = 22_050, 31, 63, 43


def compare(name: str, ours: Callable[[], torch.Tensor], theirs: Callable[[], np.ndarray], rows: dict) -> list[bool]:
    # Frames that are equally similar to within rounding may be chosen differently.
    agreeing = np.isclose(ours().cpu().numpy(), theirs().T, rtol=1e-4, atol=1e-6).mean()
    seconds = harness.race({"torchsep": ours, "librosa": theirs}, rounds=3)
    rows[name] = seconds["torchsep"], f"{seconds['librosa'] / seconds['torchsep']:.1f}", f"{agreeing:.2%}"
    return [
        harness.verdict(f"{name}: % of points equal to librosa's", 100 * agreeing, at_least=99),
        harness.verdict(f"{name}: times as fast as librosa", seconds["librosa"] / seconds["torchsep"], at_least=1),
    ]


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("--seconds", type=int, default=30)
    seconds = parser.parse_args().seconds
    song = sing(seconds, RATE, 0) + sum(accompany(seconds, RATE, 0).values())
    theirs = abs(librosa.stft(song.astype(np.float32)))
    ours = torch.from_numpy(theirs.T.copy()).to(harness.device)
    torch.set_num_threads(1)  # librosa's medians cannot use more
    print(harness.describe_machine())
    rows = {}
    with threadpool_limits(1):
        met = compare(
            "hpss",
            lambda: percussive_share(ours, SIZE, SIZE, mirrored=True),
            lambda: librosa.decompose.hpss(theirs, kernel_size=SIZE, mask=True)[1],
            rows,
        )
        options = {"metric": "cosine", "k": NEIGHBOURS, "width": DISTANCE, "mode": "distance"}
        met += compare(
            "repet-sim",
            lambda: repetition.median_of_frames(ours, repetition.similar_frames(ours, NEIGHBOURS, DISTANCE)),
            lambda: librosa.decompose.nn_filter(theirs, aggregate=np.median, **options),
            rows,
        )
    harness.table("cues", ["method", "seconds", "times as fast as librosa", "points that agree"], rows)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
