"""Imports point down the table in docs/architecture.md, and only at libraries that an install brings."""

import ast
import graphlib
import importlib
import re
import sys
import tomllib
from collections import Counter
from importlib.metadata import packages_distributions

from helpers import ROOT

MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "torchsep").rglob("*.py")}


def imports(module):
    """Wherever in the module they stand."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in inner)


def levels():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.MULTILINE)
    return {part: level for level, row in enumerate(rows) for part in re.findall(r"`(\w+)(?:/|\.py)`", row)}


def part_of(module):
    return [*module.split("."), "__init__"][1]


def today(module):
    """Its imports of torchsep. compat/ stands beside the table: it reaches every part, and any may call on it."""
    names = [name for name in imports(module) if name.startswith("torchsep") and part_of(name) != "compat"]
    return [] if part_of(module) == "compat" else names


def test_imports_point_down_the_table():
    level = levels()
    assert set(level) == set(map(part_of, MODULES))
    wrong = [
        f"{module} imports {name}"
        for module in MODULES
        for name in today(module)
        if level[part_of(name)] < level[part_of(module)]
    ]
    assert not wrong


def test_no_two_parts_need_each_other():
    needs = {part: set() for part in map(part_of, MODULES)}
    for module in MODULES:
        needs[part_of(module)] |= set(map(part_of, today(module)))
    order = graphlib.TopologicalSorter({part: others - {part} for part, others in needs.items()}).static_order()
    assert len(list(order)) == len(needs)


def test_kernels_use_nothing_but_torch_and_each_other():
    pure = {"bisect", "collections", "contextvars", "dataclasses", "fractions", "functools", "itertools", "math"}
    pure, loading = pure | {"torch", "typing"}, {"contextlib", "importlib", "logging", "os", "threading", "triton"}
    loading |= {"hashlib", "inspect", "pathlib"}
    for module in (name for name in MODULES if part_of(name) == "kernels"):
        allowed = pure | (loading if ".fused." in module else set())
        used = {name.split(".")[0] for name in imports(module) if not name.startswith("torchsep.kernels")}
        assert used <= allowed, module


def test_every_library_and_folder_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    extras = project["project"]["optional-dependencies"]
    requirements = project["project"]["dependencies"] + extras["rooms"] + extras["rebuild"] + extras["scores"]
    declared = {re.match(r"[\w-]+", line)[0] for line in requirements} | {"omegaconf", "triton"}  # Hydra's and torch's
    used = {name.split(".")[0] for module in MODULES for name in imports(module)} - sys.stdlib_module_names
    providers = packages_distributions()
    assert {
        name for name in used - {"torchsep"} if not declared & {provider.lower() for provider in providers[name]}
    } == set()
    folders = {module.removesuffix(".__init__") for module in MODULES if module.endswith("__init__")}
    assert folders <= set(project["tool"]["setuptools"]["packages"])


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for module, path in MODULES.items()
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ClassDef) and part_of(module) != "compat"
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_every_name_that_a_benchmark_imports_from_the_package_exists():
    """CI runs no benchmark, so a renamed function would otherwise break one unnoticed."""
    for path in (ROOT / "benchmarks").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchsep"):
                module = importlib.import_module(node.module)
                for alias in node.names:
                    assert f"{node.module}.{alias.name}" in MODULES or hasattr(module, alias.name), (path, alias.name)
