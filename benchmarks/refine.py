"""What `auto` adds to other separators' stems, on recordings."""

import harness  # isort: skip

import logging
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from torchsep import functional
from torchsep.experiments.data import load
from torchsep.experiments.tasks import panning
from torchsep.io.reading import read_audio
from torchsep.metrics.ratios import image_sdr


def scenes(data: Path) -> dict[str, list[tuple[np.ndarray, int]]]:
    def images(paths: list[Path]) -> tuple[np.ndarray, int]:
        files = [read_audio(path) for path in paths]
        return np.stack([audio[:, : 10 * rate] for audio, rate in files]), files[0][1]

    panned = [
        (panning(count).T[..., None] * np.stack([load(path, 10) for path in paths[:count]])[:, None], 16_000)
        for folder in ("stems/drums", "stems/mono", "stems/poly", "test/speech")
        for paths in [sorted((data / folder).glob("*.flac"))]
        for count in (3, 4)
    ]
    rooms = [paths for folder in sorted(data.glob("sisec/*liverec*")) if (paths := sorted(folder.glob("img_*.flac")))]
    songs = [[folder / "voice.flac", folder / "music.flac"] for folder in sorted(data.glob("produced/*"))]
    return {"panned": panned, "rooms": list(map(images, rooms)), "songs": list(map(images, songs))}


def rough_stems(images: torch.Tensor, rate: int) -> dict[str, torch.Tensor]:
    mixture, length = images.sum(0), 2048 if rate < 32_000 else 4096
    magnitudes = functional.stft(images, length).abs().square().sum(1).sqrt()

    def masked(weights: torch.Tensor) -> torch.Tensor:
        return functional.istft(functional.wiener_filter(functional.stft(mixture, length), weights), mixture.shape[-1])

    hiss = torch.randn(images.shape, generator=torch.Generator().manual_seed(0)) * images.std((1, 2), keepdim=True)
    separated = harness.separate(mixture, rate, n_sources=None if len(images) == 2 else len(images)).images.cpu()
    order = linear_sum_assignment(image_sdr(images[:, None], separated), maximize=True)[1]
    return {
        "0.7 truth + 0.1 mixture": 0.7 * images + 0.1 * mixture,
        "truth + hiss at -30 dB": images + 10**-1.5 * hiss,
        "ideal ratio mask": masked(magnitudes),
        "ideal Wiener mask": masked(magnitudes.square()),
        "our own auto": separated[order],
    }


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, help="a folder of recordings, as docs/experiments.md lays it out")
    logging.disable(logging.WARNING)
    header, rows, worst = ["stems"], {}, []
    for group, items in scenes(parser.parse_args().data).items():
        scores: dict[str, list[tuple[float, float]]] = {}
        for array, rate in items:
            images = torch.from_numpy(array).float()
            for name, rough in rough_stems(images, rate).items():
                refined = harness.separate(images.sum(0), rate, estimates=rough).images.cpu()
                scores.setdefault(name, []).append([float(image_sdr(images, x).mean()) for x in (rough, refined)])
        for name, pairs in scores.items():
            rows.setdefault(name, []).append("{:.1f} to {:.1f}".format(*np.mean(pairs, 0)))
        header.append(f"{group} ({len(items)})")
        worst.append(f"{np.diff(list(scores.values())).min():+z.2f}")
    harness.table("refining", header, rows | {"worst change of any mixture": worst})


if __name__ == "__main__":
    main()
