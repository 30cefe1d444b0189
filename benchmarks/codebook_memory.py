"""Peak memory of whole commands: training on 1 and 10 hours, and separating 3 minutes with 256 x 256 states."""

import harness  # isort: skip

import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import resample_poly

from torchsep.io.folders import audio_files
from torchsep.io.reading import read_audio


def joined(folder: Path, seconds: int) -> np.ndarray:
    """A folder of 16 kHz files end to end, repeated to this length."""
    waves = [read_audio(path)[0].mean(0) for path in audio_files([folder])]
    return np.resize(np.concatenate([0.05 * wave / wave.std() for wave in waves]), seconds * 16_000)


def training(data: Path, scratch: Path) -> bool:
    soundfile.write(scratch / "speech.wav", joined(data / "train/speech", 600), 16_000)
    met, rows = [], {}
    for model in ("gsmm", "nmf"):
        peaks = []
        for hours in (1, 10):
            folder = scratch / f"{model}{hours}"
            folder.mkdir()
            for copy in range(6 * hours):
                (folder / f"{copy}.wav").hardlink_to(scratch / "speech.wav")
            words = "train", folder, "-o", scratch / "model.safetensors", f"model={model}", "model.iterations=3"
            peak, seconds = harness.run_command(*words)
            print(f"{model}, {hours} h, 3 iterations: {peak:.2f} GB, {seconds:.0f} s")
            peaks.append(peak)
        met.append(harness.verdict(f"{model}, memory for 10 h over that for 1 h", peaks[1] / peaks[0], at_most=1.1))
        rows[model] = peaks
    harness.table("training-memory", ["model", "1 hour (GB)", "10 hours (GB)"], rows)
    return all(met)


def separation(data: Path, scratch: Path) -> bool:
    names = ("speech", "piano")
    sources = np.stack([resample_poly(joined(data / "test" / name, 180), 441, 160) for name in names], -1)
    soundfile.write(scratch / "mix.wav", sources @ [[0.8, 0.6], [0.6, 0.8]], 44_100, "FLOAT")
    for name in names:
        model = harness.train(data / "train" / name, "gmm", overrides=["model.states=256", "model.iterations=3"])
        model.save(scratch / f"{name}.safetensors")
    met, rows = [], {}
    for method, most in (("gmm-mmse", 2), ("gsmm-map", 2.7)):
        models = [f"--model={scratch / name}.safetensors" for name in names]
        peak, seconds = harness.run_command("separate", scratch / "mix.wav", *models, "-o", scratch, f"method={method}")
        met.append(harness.verdict(f"{method} on 44.1 kHz stereo ({seconds:.0f} s), peak GB", peak, at_most=most))
        rows[method] = f"{seconds:.0f}", peak
    harness.table("large-codebooks", ["method", "seconds", "peak (GB)"], rows)
    return all(met)


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, help="16 kHz files in train/speech, train/piano, test/speech and test/piano")
    data = parser.parse_args().data
    print(harness.describe_machine())
    with tempfile.TemporaryDirectory() as scratch:
        return 0 if all([training(data, Path(scratch)), separation(data, Path(scratch))]) else 1


if __name__ == "__main__":
    sys.exit(main())
