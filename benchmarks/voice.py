"""The voice methods: against Ozerov's system in NumPy, as a real-time factor, and in memory on a 5-minute song."""

import harness  # isort: skip

import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
import torch
from scipy.cluster.vq import kmeans2
from scipy.signal import resample_poly
from scipy.special import softmax

from torchsep.io.reading import read_audio
from torchsep.metrics import nsdr
from torchsep.models import activity
from torchsep.models.trained import load_default
from torchsep.pretrained import model_file
from torchsep.training.voice.segmenter import sung_spans

RATE, STATES = 16_000, 32


def numpy_paper(mixture: np.ndarray, sung: activity.Spans) -> np.ndarray:
    """The voice by `voice-paper` with given spans. Each step for a pair of states covers all frames and bins."""
    book = load_default(model_file("voice")).codebooks[0]
    spectrum = book.stft.analyse(torch.from_numpy(mixture)).numpy()
    power = abs(spectrum) ** 2
    power *= 2 / power.mean()
    ticks = torch.from_numpy(activity.to_ticks(sung, activity.count_ticks(len(mixture), RATE))).double()
    alone = power[activity.ticks_to_frames(ticks, book.stft, RATE, len(power)).numpy() == 0] + book.floor
    responsibilities = np.eye(STATES)[kmeans2(alone**0.25, STATES, minit="++", seed=0)[1]]
    for _ in range(41):
        counts = responsibilities.sum(0) + 1e-9
        music = (responsibilities + 1e-9 / len(alone)).T @ alone / counts[:, None]
        responsibilities = softmax(np.log(counts) - np.log(music).sum(1) - alone @ (1 / music).T, axis=1)
    general, prior = book.spectra.double().numpy(), np.log(np.outer(book.weights, counts)).ravel()
    response, gains, pairs = np.ones(power.shape[1]), np.ones(STATES), list(itertools.product(range(STATES), repeat=2))
    power += 2 * book.floor
    for last in [False] * 5 + [True]:
        voice = general * response * gains[:, None]
        scores = [-np.log(voice[i] + music[j]).sum() - power @ (1 / (voice[i] + music[j])) for i, j in pairs]
        responsibilities = softmax(np.array(scores) + prior[:, None], axis=0)
        responsibilities[responsibilities < 1e-30] = 0  # denormal numbers are slow
        if last:
            break
        seen, energies = np.full(STATES, 1e-9), np.zeros_like(general)
        for (i, j), weights in zip(pairs, responsibilities, strict=True):
            share = voice[i] / (voice[i] + music[j])
            seen[i] += weights.sum()
            energies[i] += weights.sum() * share * music[j] + share**2 * (weights @ power)
        for _ in range(3):
            response = (energies / general / gains[:, None]).sum(0) / len(power)
            gains = np.where(seen > 1e-6, (energies / general / response).mean(1) / seen, gains)
    mask = responsibilities.T @ np.array([voice[i] / (voice[i] + music[j]) for i, j in pairs])
    return book.stft.synthesise(torch.from_numpy(spectrum * mask), len(mixture)).numpy()


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("song", type=Path, help="a folder with voice.flac and music.flac, mono at 16 kHz")
    folder = parser.parse_args().song
    voice, music = (wave / wave.std() for wave in (read_audio(folder / f"{n}.flac")[0][0] for n in ("voice", "music")))
    mixture, sung, stems = voice + music, sung_spans(voice, RATE), {}

    def ours(method: str, given: activity.Spans | None) -> torch.Tensor:
        return harness.separate(mixture, RATE, method, vocal_spans=given).images[0, 0].cpu()

    seconds = harness.race(
        {
            "NumPy": lambda: stems.update({"NumPy": numpy_paper(mixture, sung)}),
            "voice-paper": lambda: stems.update({"voice-paper": ours("voice-paper", sung)}),
            "voice-paper, no spans": lambda: stems.update({"voice-paper, no spans": ours("voice-paper", None)}),
            "voice, no spans": lambda: stems.update({"voice, no spans": ours("voice", None)}),
        },
        rounds=3,
        repeats=3,
    )
    print(harness.describe_machine())
    rows = {
        name: [value, f"{value * RATE / len(mixture):.3f}", f"{float(nsdr(voice, stems[name], mixture)):.1f}"]
        for name, value in seconds.items()
    }
    harness.table("voice-paper", ["system", "seconds", "real-time factor", "NSDR (dB)"], rows)
    met = [
        harness.verdict("voice-paper, times as fast as NumPy", seconds["NumPy"] / seconds["voice-paper"], at_least=10)
    ]
    with tempfile.TemporaryDirectory() as scratch:
        parts = np.stack([resample_poly(np.resize(wave, 300 * RATE), 3, 1) for wave in (voice, music)], -1)
        soundfile.write(path := Path(scratch) / "song.wav", 0.03 * parts @ [[0.7, 0.7], [0.9, 0.4]], 48_000)
        rows = {}
        for method, most in (("voice", 2), ("voice-paper", 2.6)):
            peak, time = harness.run_command("separate", path, "-o", scratch, f"method={method}")
            met.append(
                harness.verdict(f"{method} on 5 minutes of 48 kHz stereo ({time:.0f} s), GB", peak, at_most=most)
            )
            rows[method] = f"{time:.0f}", peak
    harness.table("voice-memory", ["method", "seconds", "peak (GB)"], rows)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
