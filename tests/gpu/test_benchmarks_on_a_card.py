"""Benchmarks run where --device says, and say so. Their timings mean nothing here."""

import subprocess
import sys

from helpers import ROOT

ON_THE_CARD = """
import runpy, sys
sys.path[:0] = sys.argv[1:3]
import simulated
sys.argv = sys.argv[3:]
with simulated.cuda() as card:
    runpy.run_path(sys.argv[0], run_name="__main__")
print(*card.where("launches"), *card.where("waits"))
"""


def test_the_owners_benchmark_times_both_kinds_of_em_on_the_card():
    words = ["--device=cuda", "--minutes=0", "--seconds=0", "--most-sources=3", "--rounds=1"]
    paths = ROOT / "tests", ROOT / "benchmarks", ROOT / "benchmarks/card.py"
    done = subprocess.run([sys.executable, "-c", ON_THE_CARD, *paths, *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    for sign in ("card-em, on cuda (simulated card)", "global_em.py", "synchronised_clock"):
        assert sign in done.stdout


def test_every_benchmark_takes_the_harness_arguments():
    scripts = {path.name: path.read_text("utf-8") for path in (ROOT / "benchmarks").glob("*.py")}
    without = {name for name, text in scripts.items() if "harness.parser(" not in text}
    assert without == {"harness.py", "numpy_baselines.py"}
