"""The manual: its links, and the command that writes its tables."""

import re
import runpy
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest
import soundfile
from helpers import RATE, ROOT, solo

from torchsep.config.catalogue import builtin
from torchsep.config.overrides import compose_file
from torchsep.experiments.intervals import Results
from torchsep.experiments.study import make_study
from torchsep.experiments.summary import claims_table
from torchsep.experiments.trials import Trial

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
tables = SimpleNamespace(**runpy.run_path(ROOT / "docs/tables.py"))


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], anchor


def test_the_site_has_the_readme_the_examples_and_drawn_equations_and_a_broken_link_stops_it(tmp_path):
    def build(root):
        command = [sys.executable, "-m", "mkdocs", "build", "-f", root / "mkdocs.yml", "-d", tmp_path / "site"]
        return subprocess.run(command, capture_output=True, text=True)

    def page(name):
        return (tmp_path / "site" / name / "index.html").read_text("utf-8")

    assert build(ROOT).returncode == 0
    assert 'href="examples/stacking.ipynb/"' in page("")
    assert "def" in page("examples/source_model.py")
    assert "<mfrac>" in page("algorithms")
    assert "\\frac" not in page("algorithms")
    assert "karaoke" in (tmp_path / "site/search/search_index.json").read_text("utf-8")

    (tmp_path / "docs").mkdir()
    shutil.copy(ROOT / "docs/hooks.py", tmp_path / "docs")
    (tmp_path / "mkdocs.yml").write_text("{site_name: broken, strict: true, hooks: [docs/hooks.py]}")
    (tmp_path / "README.md").write_text("[gone](examples/gone.py)")
    assert (failed := build(tmp_path)).returncode
    assert "examples/gone.py" in failed.stderr


def test_every_table_stands_once_is_filled_and_has_a_maker():
    found = [match for page in PAGES for match in tables.MARKED.finditer(page.read_text("utf-8"))]
    # card.py's tables are for a GPU's owner, and the manual has no GPU's figures.
    scripts = "".join(path.read_text("utf-8") for path in (ROOT / "benchmarks").glob("*.py") if path.stem != "card")
    made = {*tables.LAYOUTS, *re.findall(r'harness\.table\(\s*"([^"]+)"', scripts), "kernels", "machine"}
    assert sorted(match[2] for match in found) == sorted(made)
    assert [match[2] for match in found if not match[3]] == []
    used = {name for layout in tables.LAYOUTS.values() for name in layout["experiments"]}
    assert used == builtin("experiment").keys() - {"musdb", "dataset"}  # these two need the user's data


def test_a_table_has_the_means_their_intervals_and_the_papers_figures():
    study = make_study(compose_file("study", ["experiment=arberet-table2"]))
    trials = [
        Trial("kind poly", mixture, row, "", {"sdr": level + gain})
        for mixture, level in enumerate((1, 2, 3))
        for row, gain in (("lgm-gmm", 0), ("lgm-global-gmm", 2))
    ]
    runs, layout = [Results(study, trials)], {"experiments": [], "columns": {"poly": {"kind": "poly"}}}
    # Student's t for two degrees of freedom is 4.30, and the standard error 0.577.
    assert "| lgm-gmm | 2.0 ± 2.5 (15.7) |" in tables.figures(layout | {"rows": {"lgm-gmm": {"paper": [15.7]}}}, runs)
    assert (
        "within 1 dB | -2.00 ± 0.00 | 3 | fails |" in claims_table([(run, "sdr") for run in runs], compact=True).lines()
    )
    with pytest.raises(ValueError, match="scored the row lgm-nmf"):
        tables.figures(layout | {"rows": {"lgm-nmf": None}}, runs)


def test_a_benchmark_keeps_its_machine_until_it_runs_on_another():
    first = tables.machines("", "laptop; cpu", ["songs", "long_files"])
    second = tables.machines(first, "server; cuda", ["songs", "calls"])
    assert second.replace("\\", "").splitlines()[2:] == [
        "| laptop; cpu | long_files |",
        "| server; cuda | calls, songs |",
    ]
    assert "laptop" not in tables.machines(second, "server; cuda", ["long_files"])


def test_a_run_rewrites_its_own_table_and_a_failed_one_nothing(tmp_path, monkeypatch):
    (tmp_path / "stems/poly").mkdir(parents=True)
    for name in ("piano", "drums", "flute"):
        soundfile.write(tmp_path / f"stems/poly/{name}.wav", 0.05 * solo(name, 0)[:RATE], RATE)
    small = ["seconds=1", "mixtures=2", "stack=lgm-gmm", "experiment.conditions.kind=poly"]
    layout = {"experiments": ["arberet-table2"], "columns": {"SDR": {}}, "rows": {"lgm-gmm": None}}
    for name, value in (
        ("DOCS", tmp_path),
        ("LAYOUTS", {"mine": layout}),
        ("compose_file", lambda file, words: compose_file(file, [*words, *small])),
    ):
        monkeypatch.setitem(tables.run_experiments.__globals__, name, value)
    others = "\nText.\n\n<!-- table theirs -->\n| kept |\n"
    (page := tmp_path / "page.md").write_text(f"<!-- table mine -->\n| stale |\n{others}", "utf-8")
    assert tables.run_experiments(["arberet-table2"], tmp_path, tmp_path / "first")
    written = page.read_text("utf-8")
    assert written.endswith(others)
    assert "stale" not in written
    assert float(re.search(r"\| lgm-gmm \| (\S+) ±", written)[1]) > 1.8  # what a third of the mixture scores
    (tmp_path / "stems/poly/flute.wav").write_bytes(b"no sound")
    assert not tables.run_experiments(["arberet-table2"], tmp_path, tmp_path / "second")
    assert page.read_text("utf-8") == written
