"""Long recordings at 44.1 kHz: time and memory of the whole command, and what blocks cost against one whole."""

import harness  # isort: skip

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile
import torch

from torchsep.experiments.rooms import room_images
from torchsep.io.folders import audio_files
from torchsep.io.reading import read_audio
from torchsep.kernels.signal.resampling import resample

RATE, FILE_RATE = 16_000, 44_100
# For each case: the seconds on which blocks are compared with the whole, and the method for the whole.
CASES = {"panned": (90, "panned"), "room": (90, "room"), "voice": (360, "voice"), "codebooks": (240, "codebooks")}
Row = dict[str, str]  # a case's cells, under their headings
SPEEDS = {"panned": 8, "room": 8, "voice": 20, "codebooks": 3}


def stream(paths: list[Path], seconds: int, seed: int, rests: bool = False) -> np.ndarray:
    """The files one after another, equally loud, in random order. With `rests`, some give way to silence."""
    rng, waves = np.random.default_rng(seed), []
    while sum(map(len, waves)) < seconds * RATE:
        wave = read_audio(paths[rng.integers(len(paths))])[0].mean(0)
        waves.append(0.05 * (wave - wave.mean()) / wave.std() * (not rests or rng.random() < 0.7))
    return np.concatenate(waves)[: seconds * RATE]


def panned(sources: list[np.ndarray], degrees: tuple[float, ...]) -> np.ndarray:
    angles = np.radians(degrees)
    return np.stack([np.cos(angles), np.sin(angles)], -1)[..., None] * np.stack(sources)[:, None]


def images_of(case: str, data: Path, seconds: int, rests: bool = True) -> np.ndarray:
    """(source, channel, sample) at RATE."""

    def of(folder: str, seed: int = 0, rests: bool = False) -> np.ndarray:
        return stream(audio_files([data / folder]), seconds, seed, rests)

    if case == "panned":
        folders = "stems/drums", "stems/mono", "stems/poly", "test/speech"
        return panned([of(folder, seed, rests) for seed, folder in enumerate(folders)], (0, 30, 60, 90))
    if case == "room":
        voices = audio_files([data / "test/speech"])
        talkers = np.stack([stream(voices[seed::4], seconds, seed, rests) for seed in range(4)])
        return room_images(talkers, RATE, rt60=0.25, spacing=0.2)
    if case == "voice":
        stems = [stream(sorted(data.glob(f"songs/*/{name}.flac")), seconds, 0) for name in ("voice", "music")]
        return panned(stems, (45, 35))
    return panned([of("test/speech"), of("test/piano")], (45, 35))


def write_loop(path: Path, mixture: np.ndarray, minutes: float) -> None:
    fine = resample(torch.from_numpy(mixture).float(), RATE, FILE_RATE).numpy().T
    with soundfile.SoundFile(path, "w", FILE_RATE, 2, "PCM_24") as file:
        while (left := round(60 * minutes * FILE_RATE) - file.frames) > 0:
            file.write(fine[:left])


def compare(case: str, images: np.ndarray, models: list[Path], row: Row) -> bool:
    scores = []
    for method, setting in ((CASES[case][1], "null"), ("voice" if case == "voice" else "auto", "auto")):
        given = {"models": models or None, "n_sources": len(images), "overrides": [f"block_seconds={setting}"]}
        stems = harness.separate(images.sum(0), RATE, method, **given).images.cpu()
        scores.append(harness.matched_sdr(images, stems.numpy()))
    print(f"{case}: {scores[0]:.2f} dB whole and {scores[1]:.2f} dB in blocks, on {images.shape[-1] // RATE} s")
    row |= {"SDR whole": f"{scores[0]:.1f}", "SDR in blocks": f"{scores[1]:.1f}"}
    return harness.verdict(f"{case}: dB lost to blocks", scores[0] - scores[1], at_most=0.5)


def time_command(
    case: str, write: Callable[[float], Path], lengths: list[float], words: list[object], row: Row
) -> list[bool]:
    runs = [harness.run_command("separate", write(minutes), *words) for minutes in lengths]
    for minutes, (peak, seconds) in zip(lengths, runs, strict=True):
        row[f"{minutes:g} minutes"] = f"{seconds:.0f} s, {peak:.2f} GB"
    (short_peak, short), (peak, seconds) = runs[0], runs[-1]
    row["times real time"] = f"{60 * lengths[-1] / seconds:.1f}"
    return [
        harness.verdict(f"{case}: times real time", 60 * lengths[-1] / seconds, at_least=SPEEDS[case]),
        harness.verdict(f"{case}: peak GB", peak, at_most=3),
        harness.verdict(
            f"{case}: growth of the time per minute", seconds / short * lengths[0] / lengths[-1], at_most=1.2
        ),
        harness.verdict(f"{case}: growth of the peak", peak / short_peak, at_most=1.25),
    ]


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, help="a folder of recordings, as docs/experiments.md lays it out")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--minutes", nargs="*", type=float, default=[6, 60], help="none leaves the timing out")
    parser.add_argument("--no-quality", action="store_true", help="leave out the comparison with the whole")
    arguments, met, rows = parser.parse_args(), [], {}
    print(harness.describe_machine())
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for case in arguments.cases:
            rows[case] = row = Row()
            models = [folder / f"{name}.safetensors" for name in ("speech", "piano") if case == "codebooks"]
            for path in models:
                harness.train(arguments.data / "train" / path.stem).save(path)
            if not arguments.no_quality:
                met.append(compare(case, images_of(case, arguments.data, CASES[case][0]), models, row))
            if arguments.minutes:
                mixture = images_of(case, arguments.data, 360).sum(0)

                def write(minutes: float, mixture: np.ndarray = mixture) -> Path:
                    write_loop(folder / "mix.wav", mixture, minutes)
                    return folder / "mix.wav"

                words = {"voice": ["method=voice"], "codebooks": [f"--model={path}" for path in models]}
                met += time_command(
                    case, write, arguments.minutes, ["-o", folder, *words.get(case, ["--sources=4"])], row
                )
    harness.table("long-files", ["recording", *row], {case: list(row.values()) for case, row in rows.items()})
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
