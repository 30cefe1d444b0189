"""Reruns the experiments and benchmarks, and rewrites the manual's tables with what they measure.

A page has the line `<!-- table NAME -->` above each. tables.yaml lays out those of experiments; a benchmark its own.
"""

import argparse
import json
import re
import subprocess
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from torchsep.config.overrides import compose_file
from torchsep.experiments.intervals import Results, interval
from torchsep.experiments.run import run_study
from torchsep.experiments.study import make_study
from torchsep.experiments.summary import Table, claims_table
from torchsep.experiments.tasks import TASKS
from torchsep.io.atomic import replacing
from torchsep.runtime.errors import TorchsepError

DOCS = Path(__file__).parent
BENCHMARKS = DOCS.parent / "benchmarks"
LAYOUTS = yaml.safe_load((DOCS / "tables.yaml").read_text("utf-8"))
MARKED = re.compile(r"^(<!-- table (\S+) -->\n)((?:\|.*\n)*)", re.MULTILINE)
Layout = Mapping[str, Any]


def cell(runs: Sequence[Results], row: str, measure: str | None = None, digits: int = 1, **where: Any) -> str:
    """From the first run that has this row in these conditions."""
    for run in runs:
        if values := list(run.of(row, measure or TASKS[run.study.task].measures[0], where).values()):
            if measure == "counted_percent":
                return f"{sum(map(bool, values))} of {len(values)}"
            return interval(values, run.median).shown(digits)
    return ""


def figures(layout: Layout, runs: Sequence[Results]) -> str:
    """Each figure with its interval, and the paper's in brackets."""
    rows = {}
    for label, row in layout["rows"].items():
        row = dict(row or {})
        published = row.pop("paper", [None] * len(layout["columns"]))
        cells = [cell(runs, **({"row": label} | column | row)) for column in layout["columns"].values()]
        if not any(cells):
            raise ValueError(f"no experiment of {layout['experiments']} scored the row {label}")
        rows[label] = [x if paper is None else f"{x} ({paper:.1f})" for x, paper in zip(cells, published, strict=True)]
    return Table("", [layout.get("heading", "method"), *map(str, layout["columns"])], rows).lines()


def machines(stated: str, machine: str, scripts: Iterable[str]) -> str:
    """The table `stated` of who ran what, once `machine` has run `scripts`. The others keep their machine."""
    rows = re.findall(r"^\| (.+) \| (.+) \|$", stated.replace("\\", ""), re.MULTILINE)[2:]
    ran_on = {script: ran for ran, listed in rows for script in listed.split(", ")} | dict.fromkeys(scripts, machine)
    ran = {
        machine_name: [", ".join(sorted(x for x in ran_on if ran_on[x] == machine_name))]
        for machine_name in sorted({*ran_on.values()})
    }
    return Table("", ["measured on", "benchmarks"], ran).lines()


def fill(pages: Iterable[Path], tables: Mapping[str, str]) -> None:
    """Tables that were not measured stay as they are."""
    for page in pages:
        before = page.read_text("utf-8")
        if (after := MARKED.sub(lambda found: found[1] + tables.get(found[2], found[3]), before)) != before:
            with replacing(page) as file:
                file.write(after.encode())
            print(f"rewrote tables in {page.name}", flush=True)


def run_experiments(names: Sequence[str], data: Path, output: Path) -> bool:
    """A table is rewritten once all of its experiments have run without a failure."""
    runs = {}
    for name in names:
        result = run_study(name, make_study(compose_file("study", [f"experiment={name}"])), data, output)
        print(f"{name}: {result.note}", flush=True)
        if result.failures:
            continue
        runs[name] = result.scores
        for table, layout in LAYOUTS.items():
            if name in layout["experiments"] and runs.keys() >= {*layout["experiments"]}:
                chosen = [runs[experiment] for experiment in layout["experiments"]]
                measured = [(run, TASKS[run.study.task].measures[0]) for run in chosen]
                text = figures(layout, chosen) if "rows" in layout else claims_table(measured, compact=True).lines()
                fill(DOCS.glob("*.md"), {table: text})
    return len(runs) == len(names)


def run_benchmarks(names: Sequence[str], data: Path, output: Path) -> bool:
    """All of them, if none is named. One that misses its target still gives its table."""
    (report := output / "results.json").unlink(missing_ok=True)
    only = ["--only", *names] if names else []
    subprocess.run([sys.executable, BENCHMARKS / "run.py", "--data", data, "-o", output, *only], check=False)
    if not report.exists():
        return False
    results = json.loads(report.read_text("utf-8"))
    tables = {table["name"]: table["text"] for table in results["tables"]}
    stated = {name: text for _, name, text in MARKED.findall((DOCS / "performance.md").read_text("utf-8"))}
    finished = {*results["scripts"]} - {*results["failed"]}
    tables["machine"] = machines(stated["machine"], results["machine"], finished)
    fill(DOCS.glob("*.md"), tables)
    return not results["failed"]


def main() -> int:
    experiments = list(dict.fromkeys(name for layout in LAYOUTS.values() for name in layout["experiments"]))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of recordings, as docs/experiments.md lays it out")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="benchmarks, and the starts of experiments' names")
    parser.add_argument("-o", "--output", type=Path, default=Path("experiments"), help="where runs are kept")
    arguments = parser.parse_args()
    if not arguments.data.is_dir():
        parser.error(f"{arguments.data} is not a folder")
    scripts = [word for word in arguments.only or () if (BENCHMARKS / f"{word}.py").is_file()]
    for word in arguments.only or ():
        if word not in scripts and not any(name.startswith(word) for name in experiments):
            parser.error(f"no benchmark is named {word}, and no experiment's name starts so")
    chosen = [name for name in experiments if name.startswith(tuple(arguments.only or [""]))]
    try:
        complete = run_experiments(chosen, arguments.data, arguments.output)
    except TorchsepError as error:
        sys.exit(str(error))
    if scripts or not arguments.only:
        complete &= run_benchmarks(scripts, arguments.data, arguments.output / "benchmarks")
    return 0 if complete else 1


if __name__ == "__main__":
    sys.exit(main())
