"""The share of words that a speech recogniser gets wrong in the stems, against what it hears in each talker's image.

It needs the `words` extra, and downloads facebook/wav2vec2-base-960h.
"""

import harness  # isort: skip

import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.signal import fftconvolve
from torch.nn.functional import normalize

from torchsep.experiments.meetings import take_turns
from torchsep.experiments.rooms import room_images
from torchsep.io.folders import audio_files
from torchsep.io.reading import read_audio
from torchsep.kernels.signal.stft import Stft

RECOGNISER, SAMPLES = "facebook/wav2vec2-base-960h", 10 * harness.RATE


def edits(heard: list[str], meant: list[str]) -> int:
    """Levenshtein's distance."""
    row = list(range(len(meant) + 1))
    for count, word in enumerate(heard, 1):
        before, row = row, [count]
        for index, other in enumerate(meant):
            row.append(min(before[index] + (word != other), before[index + 1] + 1, row[-1] + 1))
    return row[-1]


def scenes(data: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Each group's name, and images (source, channel, sample) of equal power."""
    voices = np.stack([np.resize(read_audio(path)[0][0], SAMPLES) for path in audio_files([data / "test/speech"])])
    voices = (voices - voices.mean(-1, keepdims=True)) / voices.std(-1, keepdims=True)
    rng = np.random.default_rng(0)
    for count, rt60, spacing in ((3, 0.25, 0.05), (4, 0.13, 1.0)):
        yield "simulated", room_images(rng.permutation(voices)[:count], harness.RATE, rt60=rt60, spacing=spacing)
    for folder in sorted([*data.glob("rir/*"), *data.glob("arrays/*")]):
        responses = [read_audio(path)[0] for path in audio_files([folder])]
        channels = len(responses[0])
        layouts = [(count, [0, min(3, channels - 1)]) for count in (2, 3)]
        for count, microphones in layouts + [(3, [0, 1, 2, 3])] * (channels > 2):
            pairs = zip(rng.permutation(voices)[:count], responses, strict=False)
            images = np.stack([fftconvolve([voice], response[microphones])[:, :SAMPLES] for voice, response in pairs])
            yield f"measured, {len(microphones)} microphones", images / images.std((1, 2), keepdims=True)
    for seed, folder in enumerate(sorted([*data.glob("rir/*"), *data.glob("arrays/*")])):
        tracks = take_turns(rng.permutation(voices)[:3], seed)
        pairs = zip(tracks, (read_audio(path)[0][:4] for path in audio_files([folder])), strict=False)
        images = np.stack([fftconvolve([track], response)[:, : len(track)] for track, response in pairs])
        yield "meetings", images / images.std((1, 2), keepdims=True)


def estimates(images: np.ndarray, methods: list[str]) -> dict[str, np.ndarray]:
    """Each contender's stems at the first microphone, in the talkers' order."""
    stft, first = Stft(2048, 512, "hann"), images[:, 0]
    spectra = stft.analyse(torch.from_numpy(first))
    powers = spectra.abs().square() + 1e-12
    found = {
        "the mixture": first.sum(0, keepdims=True),
        "ideal mask": stft.synthesise(powers / powers.sum(0) * spectra.sum(0), first.shape[-1]).numpy(),
    }
    for method in methods:
        name, *overrides = method.replace("--mono", "").split()
        given = {"n_sources": len(images), "overrides": overrides, "mono": "--mono" in method}
        result = harness.separate(images.sum(0), harness.RATE, name, **given)
        stems = result.images[: len(images), 0].cpu().numpy()
        # A mono track may be of another microphone, whose waveform is out of step, so magnitudes are matched.
        truth, heard = (normalize(x.abs().flatten(1).float()) for x in (spectra, stft.analyse(torch.from_numpy(stems))))
        found[method] = stems[linear_sum_assignment(truth @ heard.T, maximize=True)[1]]
    return found


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument(
        "--methods",
        nargs="+",
        default=["auto", "auto --mono"],
        help="each with any overrides or --mono, parted by spaces",
    )
    arguments = parser.parse_args()
    sys.path.remove(str(Path(__file__).resolve().parent))  # transformers would take kernels.py for a package of its own
    from transformers import Wav2Vec2ForCTC, Wav2Vec2Processor

    processor, model = Wav2Vec2Processor.from_pretrained(RECOGNISER), Wav2Vec2ForCTC.from_pretrained(RECOGNISER).eval()

    def words(sound: np.ndarray) -> list[str]:
        values = processor(sound, sampling_rate=harness.RATE, return_tensors="pt").input_values.float()
        return processor.batch_decode(model(values).logits.argmax(-1))[0].split()

    wrong, spoken = defaultdict[str, Counter[str]](Counter), Counter[str]()
    for group, images in scenes(arguments.data):
        meant = [words(image[0]) for image in images]
        spoken[group] += sum(map(len, meant))
        for name, stems in estimates(images, arguments.methods).items():
            heard = [words(stem) for stem in stems]
            wrong[name][group] += sum(map(edits, heard * (len(meant) // len(heard)), meant))
    measured = [group for group in spoken if group.startswith("measured")]
    rows = {name: [f"{errors[group] / spoken[group]:.0%}" for group in spoken] for name, errors in wrong.items()}
    harness.table("words", ["estimate", *(f"{group} ({count} words)" for group, count in spoken.items())], rows)
    ours, nothing = (sum(wrong[name][group] for group in measured) for name in (arguments.methods[0], "the mixture"))
    met = [harness.verdict("words wrong in measured rooms, over the mixture's", ours / nothing, at_most=0.5)]
    if (mono := f"{arguments.methods[0]} --mono") in wrong:
        ratio = sum(wrong[mono][group] for group in measured) / ours
        met.append(harness.verdict("words wrong in measured rooms, with --mono over without", ratio, at_most=0.9))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
