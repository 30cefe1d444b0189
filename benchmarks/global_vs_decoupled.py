"""Global against cyclic and decoupled EM by number of sources (Arberet 2012, Tables 1 and 2 and Figure 5)."""

import harness  # isort: skip

import functools
import json
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile
import torch
from matplotlib.figure import Figure

from torchsep.config.settings import StftOptions
from torchsep.experiments.data import RATE, Data, load
from torchsep.experiments.plots import draw_against_time
from torchsep.experiments.summary import Table
from torchsep.experiments.tasks import panning
from torchsep.io.reading import read_audio
from torchsep.kernels.codebooks.adaptation import reestimate
from torchsep.kernels.spatial.wiener import spectrum_filter
from torchsep.kernels.spectral.global_em import GlobalStates
from torchsep.kernels.spectral.gsmm import gsmm_iteration
from torchsep.kernels.spectral.noisy import standardise
from torchsep.layers.mixture import Mixture
from torchsep.layers.multichannel.lgm import LgmLayer
from torchsep.layers.stems import numbered
from torchsep.metrics.ratios import image_sdr
from torchsep.models.gmm import kmeans_start
from torchsep.models.spatial.rank_one import RankOne
from torchsep.runtime.devices import within_memory
from torchsep.runtime.fitting import Fitting

STATES, SECONDS, ITERATIONS = 8, 10, 40
STAGES = (1, 5), (6, 20), (21, 39)
METHODS = {"global": ("lgm-global-gmm", "global-gmm"), "decoupled": ("lgm-gmm", "gmm")}
COMMANDS = {
    "global": ["method=lgm-global-gmm"],
    "decoupled": ["method=lgm-gmm"],
    "likelihood": ["method=lgm-gmm", "gmm.evidence=likelihood"],
    "cyclic": ["method=lgm-cyclic-gmm"],
}


def scene(data: Data, sources: int) -> tuple[np.ndarray, np.ndarray]:
    """Images of unit total power, and their gains."""
    paths = data.files("stems/poly", sources)
    waves = np.stack([load(paths[n], SECONDS) for n in np.random.default_rng(0).permutation(len(paths))[:sources]])
    gains = panning(sources)
    images = gains.T[..., None] * waves[:, None]
    return images / images.sum(0).std(), gains


def iterations(images: np.ndarray, gains: np.ndarray, device: torch.device) -> dict[str, Callable[[], object]]:
    """A first iteration of each EM, and the global one's two products on their own."""
    sources, mixing = len(images), torch.tensor(gains).float().to(device).unsqueeze(-1)
    mixture = Mixture(
        torch.tensor(images.sum(0)).float().to(device), RATE, StftOptions().at(RATE), numbered(sources), RankOne(mixing)
    )
    estimate = LgmLayer().apply(mixture, mixture.masked(mixing.new_ones(sources, 1, 1) / sources), Fitting()).estimate
    standard, wiener = standardise(estimate.power, estimate.variance), spectrum_filter(mixture.spectrum, mixing)
    model, ones = kmeans_start(standard.filled(), STATES, False, Fitting())
    spectra = model.spectra * standard.level
    # Frames by features, times features by joint states; and back. The operands are reused, in blocks of 512 states.
    features = wiener.cancelled_power.transpose(0, 1).flatten(1).clamp_min(1e-9)
    table, posterior = (torch.rand(512, size).to(device) + 1 for size in features.shape[::-1])
    scores, sums = table.new_empty(len(features), 512), torch.empty_like(table)

    def global_step() -> object:
        return reestimate(model.weights, spectra, GlobalStates(wiener, model.weights, spectra).statistics()[0])

    def products() -> None:
        for _ in range(STATES**sources // 512):
            torch.matmul(features, table.T, out=scores)
            torch.matmul(posterior, features, out=sums)

    return {
        "global": lambda: within_memory(global_step, device),
        "decoupled": lambda: gsmm_iteration(standard.data, model.weights, model.spectra, ones, False),
        "products": products,
    }


def time_iterations(jobs: dict[int, dict[str, Callable[[], object]]]) -> dict[int, dict[str, float]]:
    """Milliseconds by number of sources. What is compared takes turns: a count's products, and all decoupled counts."""
    decoupled = harness.race({str(sources): job["decoupled"] for sources, job in jobs.items()}, rounds=8, repeats=10)
    figures = {}
    for sources, job in jobs.items():
        pair = {name: job[name] for name in ("global", "products")}
        seconds = harness.race(pair, rounds=3 if sources < 6 else 1, repeats=9 if sources < 5 else 1)
        figures[sources] = {f"{k} ms": 1e3 * x for k, x in (seconds | {"decoupled": decoupled[str(sources)]}).items()}
    return figures


def run_commands(images: np.ndarray, gains: np.ndarray) -> dict[str, float]:
    """Each method's SDR, and the peak memory and the time of its whole command."""
    figures = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        soundfile.write(folder / "mix.wav", images.sum(0).T, RATE, "FLOAT")
        np.save(folder / "gains.npy", gains)
        for key, settings in COMMANDS.items():
            words = "separate", folder / "mix.wav", "--mixing", folder / "gains.npy", "-o", folder, *settings
            figures[f"{key} GB"], figures[f"{key} seconds"] = harness.run_command(*words)
            stems = np.stack([read_audio(path)[0] for path in sorted(folder.glob("mix/*.wav"))])
            figures[f"{key} SDR"] = float(image_sdr(*map(torch.from_numpy, (images, stems))).mean())
    return figures


def convergence(images: np.ndarray, gains: np.ndarray) -> dict[str, list[float]]:
    """Figure 5: each iteration's gain in log-likelihood over the size of the last one."""
    curves = {}
    for key, (method, layer) in METHODS.items():
        history = harness.separate(images.sum(0), RATE, method, mixing=gains).log_likelihoods[f"1.{layer}"].cpu()
        curves[key] = (history.diff() / history[-1].abs()).tolist()
    return curves


def plot(figures: dict[int, dict[str, float]], curves: dict[str, list[float]], path: Path) -> None:
    figure = Figure((15, 3.8), layout="constrained")
    *panels, quality, last = figure.subplots(1, 4)
    titles = {"ms": "time per iteration (ms)", "GB": "peak memory (GB)"}
    for panel, (unit, title) in zip(panels, titles.items(), strict=True):
        for key in [*METHODS, "products"] if unit == "ms" else METHODS:
            panel.plot(list(figures), [row[f"{key} {unit}"] for row in figures.values()], "o-", label=key)
        panel.set(title=title, xlabel="sources", xticks=list(figures), yscale="log" if unit == "ms" else "linear")
    points = {
        f"{sources} sources": {key: (row[f"{key} seconds"], row[f"{key} SDR"], 0) for key in COMMANDS}
        for sources, row in figures.items()
    }
    draw_against_time(quality, points, "SDR (dB)")
    quality.set_title("the whole command")
    quality.legend()
    for key, curve in curves.items():
        last.semilogy(range(1, ITERATIONS), curve, label=key)
    last.set(title="gain in log-likelihood, 3 sources", xlabel="iteration")
    panels[0].legend()
    figure.savefig(path, dpi=100)


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="a folder with stems/poly (default: synthesise them)")
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmark-results"))
    parser.add_argument("--most-sources", type=int, default=6, choices=(4, 5, 6), help="6 takes a few minutes")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    data = Data(arguments.data) if arguments.data else Data(arguments.output / "synthesised", SECONDS)
    make = functools.cache(functools.partial(scene, data))
    counts = range(3, arguments.most_sources + 1)
    figures = time_iterations({sources: iterations(*make(sources), harness.device) for sources in counts})
    for sources, row in figures.items():
        row |= {"global / decoupled": row["global ms"] / row["decoupled ms"]} | run_commands(*make(sources))
    curves = convergence(*make(3))

    rows = {name: [row[name] for row in figures.values()] for name in figures[3]}
    title = f"{harness.describe_machine()}, {'recorded' if arguments.data else 'synthesised'} sources"
    print(text := Table(title, ["sources", *map(str, counts)], rows).markdown())
    (arguments.output / "global_vs_decoupled.md").write_text(text)
    (arguments.output / "global_vs_decoupled.json").write_text(json.dumps({"figures": figures, "convergence": curves}))
    plot(figures, curves, arguments.output / "global_vs_decoupled.png")
    ratios = {"global / products": [row["global ms"] / row["products ms"] for row in figures.values()]}
    timed = {name: rows[name] for name in ("decoupled ms", "global ms", "global / decoupled")} | ratios
    shown = {name: [f"{value:.1f}" for value in row] for name, row in timed.items()}
    harness.table(
        "em-iterations", ["sources", *map(str, counts)], shown | {"peak of the global command (GB)": rows["global GB"]}
    )
    gains = {key: [f"{1e3 * np.mean(curve[a - 1 : b]):.2g}" for a, b in STAGES] for key, curve in curves.items()}
    harness.table("em-convergence", ["iterations", *(f"{a} to {b}" for a, b in STAGES)], gains)
    each = [row["decoupled ms"] / sources for sources, row in figures.items()]
    met = [
        harness.verdict(
            "3 sources, dB apart", abs(figures[3]["global SDR"] - figures[3]["decoupled SDR"]), at_most=1.5
        ),
        harness.verdict("decoupled time per source, most over least", max(each) / min(each), at_most=1.3),
        harness.verdict("global peak GB", max(rows["global GB"]), at_most=2),
    ]
    for sources, row in list(figures.items())[:3]:
        met.append(
            harness.verdict(f"{sources} sources, global / products", row["global ms"] / row["products ms"], at_most=6)
        )
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
