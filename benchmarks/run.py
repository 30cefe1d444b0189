"""Run the benchmarks on one device, and write results.md, results.json and results.png."""

import harness  # isort: skip

import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torchsep.experiments.summary import Table

# Each script, with its argument inside the folder of recordings if it needs one.
SCRIPTS = {
    "kernels": None,
    "fused": None,
    "launches": None,
    "scaling": None,
    "card": None,
    "calls": ".",
    "cues": None,
    "auto_vs_cacgmm": "sisec/dev1_wdrums_inst/mix.flac",
    "rooms": "test/speech",
    "demixing": None,
    "arrays": "train/speech",
    "meetings": "train/speech",
    "words": ".",
    "codebooks": ".",
    "voice": "songs/anabelle_lee",
    "songs": "produced",
    "bands": "bands",
    "listening": ".",
    "speech": "noisy",
    "network": ".",
    "museval_speed": "produced",
    "refine": ".",
    "global_vs_decoupled": ".",
    "codebook_memory": ".",
    "long_training": "train/speech",
    "long_files": ".",
}
Results = dict[str, Any]


def rivals(seconds: dict[str, float]) -> dict[str, str]:
    """The fastest library, which is the peer, and our own NumPy, which is the baseline; of those that ran."""
    libraries = sorted(seconds.keys() - {"torchsep", "limit", "NumPy"}, key=seconds.__getitem__)
    return ({"peer": libraries[0]} if libraries else {}) | ({"baseline": "NumPy"} if "NumPy" in seconds else {})


def kernel_table(kernels: list[Results]) -> str:
    rows = {}
    for kernel in kernels:
        seconds, names = kernel["seconds"], rivals(kernel["seconds"])
        ratios = {role: f"{seconds[name] / seconds['torchsep']:.1f}" for role, name in names.items()}
        cells = [f"{1e3 * seconds['torchsep']:.1f}", names.get("peer", ""), ratios.get("peer", "")]
        cells += [ratios.get("baseline", ""), kernel["limit_is"], f"{seconds['torchsep'] / seconds['limit']:.1f}"]
        rows[kernel["name"]] = cells
    header = ["kernel", "ms", "peer", "times as fast", "times as fast as our NumPy", "limit", "time over the limit"]
    return Table("kernels", header, rows).lines()


def tables(results: Results) -> str:
    lines = [results["machine"]]
    lines += [f"\n## {table['title']}\n\n{table['text'].rstrip()}" for table in results["tables"]]
    lines += ["\n## targets\n", "| figure | measured | target | |", "|---" * 4 + "|"]
    lines += [
        f"| {row['what']} | {row['measured']:.2f} | {row['target']} | {'met' if row['met'] else 'missed'} |"
        for row in results["verdicts"]
    ]
    lines += [f"| {script} did not finish | | | missed |" for script in results["failed"]]
    return "\n".join([*lines, ""])


def plot(results: Results) -> Figure:
    figure = Figure((10, 9), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(2.4, 1))
    axes, kernels = top.subplots(), results["kernels"][::-1]
    styles = ("limit", "|", "0.3"), ("torchsep", "o", "C0"), ("peer", "s", "C1"), ("baseline", "^", "C2")
    for label, marker, colour in styles:
        times = [kernel["seconds"].get(rivals(kernel["seconds"]).get(label, label), math.nan) for kernel in kernels]
        axes.plot(
            [1e3 * time for time in times], [kernel["name"] for kernel in kernels], marker, color=colour, label=label
        )
    axes.set(xscale="log", xlabel="ms per iteration", title=f"Kernels on {results['device']}")
    axes.grid(axis="y", alpha=0.3)
    axes.legend()
    for index, sweep in enumerate(results["scaling"], 1):
        axes = bottom.add_subplot(1, len(results["scaling"]), index)
        axes.plot([float(value) for value in sweep["seconds"]], list(sweep["seconds"].values()), "o-")
        axes.set(xlabel=sweep["axis"], ylabel="seconds of lgm-gsmm", xlim=0, ylim=0)
    return figure


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("--data", type=Path, help="a folder of recordings; it adds the benchmarks that need them")
    parser.add_argument("--only", nargs="+", choices=SCRIPTS)
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmark-results"))
    arguments = parser.parse_args()
    chosen = arguments.only or [name for name, needs in SCRIPTS.items() if arguments.data or not needs]
    if not arguments.only and harness.device.type == "cpu":
        chosen.remove("card")  # it would set the CPU beside itself
    if not arguments.data and any(SCRIPTS[name] for name in chosen):
        parser.error("these benchmarks need --data")
    results: Results = {"machine": harness.describe_machine(), "device": harness.device_name()}
    results |= {key: [] for key in ("scripts", "kernels", "scaling", "tables", "verdicts", "failed")}
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in chosen:
        words = [arguments.data / needs] if (needs := SCRIPTS[name]) else []
        with tempfile.TemporaryDirectory() as scratch:
            (journal := Path(scratch) / "journal").touch()
            command = [sys.executable, Path(__file__).with_name(f"{name}.py"), *words, f"--device={harness.device}"]
            status = subprocess.run(command, env=os.environ | {harness.JOURNAL: str(journal)}).returncode
            entries = [json.loads(line) for line in journal.read_text("utf-8").splitlines()]
        results["scripts"].append(name)
        for section, entry in entries:
            results[section].append(entry)
        if name == "kernels" and results["kernels"]:
            results["tables"].append(
                {"name": name, "title": f"{name}, on {results['device']}", "text": kernel_table(results["kernels"])}
            )
        if status and all(entry["met"] for section, entry in entries if section == "verdicts"):
            results["failed"].append(name)
        (arguments.output / "results.json").write_text(json.dumps(results, indent=2), "utf-8")
        (arguments.output / "results.md").write_text(tables(results), "utf-8")
    plot(results).savefig(arguments.output / "results.png", dpi=110)
    print(f"\n{tables(results)}\nThe table, JSON and plot are in {arguments.output}")
    return int(bool(results["failed"]) or not all(verdict["met"] for verdict in results["verdicts"]))


if __name__ == "__main__":
    sys.exit(main())
