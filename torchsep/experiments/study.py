"""A checked description of an experiment: conditions by rows by mixtures."""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from torchsep.config.catalogue import builtin_methods
from torchsep.config.entries import known_layers, walk
from torchsep.config.method import check_opening, make_method
from torchsep.config.overrides import Config, read_yaml
from torchsep.config.resolve import resolve
from torchsep.io.names import distinct
from torchsep.runtime.errors import ConfigError, unknown_name
from torchsep.runtime.options import MOST_VALUE, Options, option
from torchsep.training.recipe import make_recipe


@dataclass(frozen=True)
class Setup(Options):
    """One cell of a table: the experiment's `setup`, then a condition, then a row. Each task reads its own keys."""

    method: str = ""
    overrides: tuple[str, ...] | None = None
    model: str | None = None  # the kind that is trained, with `training` as its overrides
    training: tuple[str, ...] | None = None
    states: int | None = option(None, low=1, high=1024)
    models: tuple[str, ...] | None = None  # the files of models that are trained already
    outputs: str | None = None  # a folder of another system's stems, which stand in for the method's
    untouched: bool = False  # whether the mixture does
    kind: str = ""  # of sources
    kinds: tuple[str, ...] | None = None  # those that a row is meant for
    sources: int = option(3, low=2, high=16)
    microphones: int = option(2, low=2, high=16)
    given: Literal["mixing", "sources", "nothing"] = "sources"  # to a default method; with nothing, it has to count
    spans: bool = False  # whether a song's true spans are given
    intro: float = option(0.0, low=0, high=0.9)  # the share of a song, from its start, in which the voice is muted
    default_segmenter: bool = False  # in place of one that is trained on the data
    rt60: float = option(0.13, low=0.1, high=1)
    spacing: float = option(1.0, low=0.005, high=1.6)
    matched: bool = False  # whether the instrument that is separated is the end of the recordings that it is trained on
    louder: float = option(0.0, low=-60, high=60)  # in decibels, the instrument in training beside the speech


@dataclass(frozen=True)
class Claim(Options):
    """That a `row` scores more than another `by` a margin, or the same to `within` one, `where` these conditions hold.

    The other is the row `against`, or the same row, in the same conditions `but` for these.
    """

    says: str
    row: str
    against: str | None = None
    measure: str | None = None
    where: dict | None = None
    but: dict | None = None
    by: float = option(0.0, low=-MOST_VALUE, high=MOST_VALUE)
    within: float | None = option(None, low=0, high=MOST_VALUE)


@dataclass(frozen=True)
class Study(Options):
    """The keys of conf/study.yaml and of an experiment's file."""

    title: str
    task: str
    setup: dict
    conditions: dict
    rows: dict
    mixtures: int = option(1, low=1, high=100_000)
    seconds: float = option(10.0, low=0.5, high=600)
    seed: int = option(0, low=0, high=2**32 - 1)
    device: str = "auto"
    baseline: str | None = None
    share: bool = False  # whether rows share the layers that they start with, which leaves no time to report
    settings: tuple[str, ...] | None = None  # overrides for every method that they apply to
    claims: tuple[Claim, ...] | None = None

    def columns(self) -> list[tuple[str, Config]]:
        """Each condition's label and values."""
        combinations = (
            dict(zip(self.conditions, row, strict=True)) for row in itertools.product(*self.conditions.values())
        )
        return [
            (", ".join(f"{key} {value}" for key, value in condition.items()) or "all", condition)
            for condition in combinations
        ]

    def cell(self, condition: Config, row: str) -> Setup:
        """With `settings` sorted into the overrides and the training of this cell."""
        values = {"method": row} | self.setup | condition | (self.rows[row] or {})
        setup = Setup.from_config({key: value for key, value in values.items() if value != []}, "experiment")
        states = [f"model.states={setup.states}"] if setup.states else []
        training = [*(setup.training or ()), *states, *(x for x in self.settings or () if x.startswith("model."))]
        layers = (
            []
            if setup.method == "auto"
            else resolve(setup.method, setup.overrides or (), known_layers())["method"]["layers"]
        )
        kinds = {layer["layer"] for layer in walk(layers, known_layers())} | {setup.method}
        shared = [
            x for x in self.settings or () if (key := _first_key(x)) in kinds or key in ("stft", "dtype", "compile")
        ]
        values |= {
            "overrides": (
                *(setup.overrides or ()),
                *shared,
                f"seed={self.seed}",
                f"device={self.device}",
                "progress=false",
            ),
            "training": (*training, f"seed={self.seed}", f"device={self.device}", "progress=false"),
        }
        return Setup.from_config(values, "experiment")


def make_study(config: Config, outputs: Sequence[str] = (), models: Sequence[str] = ()) -> Study:
    """From the composed config. Every method and setting is checked before any work starts.

    Each folder of `outputs` becomes a row, and every method is given the `models`.
    """
    original = read_yaml(Path(config["file"]), "an experiment") if config["file"] else config["experiment"]
    if not isinstance(original.get("rows"), dict):
        raise ConfigError("an experiment needs its rows as a mapping, such as rows: {duet: null, lgm: null}")
    values = dict(original)
    if config["stack"] is not None or config["methods"] is not None:
        chosen = config["methods"] if config["stack"] is None else [config["stack"]]
        if not isinstance(chosen, list) or not chosen:
            raise ConfigError("methods must be a list, such as methods=[lgm,lgm-gsmm]")
        names = [*filter(None, [values.get("baseline")]), *map(str, chosen)]
        values["rows"] = {name: values["rows"].get(name) for name in names}
    if outputs or models:
        if values.get("task") != "dataset":
            raise ConfigError("--outputs and --model are for experiment=dataset; the others make their own mixtures")
        names = distinct([*values["rows"], *(Path(folder).name for folder in outputs)])[len(values["rows"]) :]
        theirs = {name: {"method": "auto", "outputs": folder} for name, folder in zip(names, outputs, strict=True)}
        values |= {"rows": values["rows"] | theirs, "setup": values.get("setup", {}) | {"models": [*models] or None}}
    for key in ("mixtures", "seconds", "seed", "device"):
        if config[key] is not None:
            values[key] = config[key]
    settings = tuple(_flattened(config["set"]))
    listed = values.get("claims") or []
    if not isinstance(listed, list) or not all(isinstance(claim, dict) for claim in listed):
        raise ConfigError("claims must be a list of mappings, such as {says: NMF helps, row: lgm-nmf, against: lgm}")
    values["claims"] = tuple(Claim.from_config(claim, "claim") for claim in listed) or None
    for claim in values["claims"] or ():
        for row in {claim.row, claim.against or claim.row} - {*original["rows"]}:
            raise unknown_name("row in a claim", row, original["rows"])
    study = Study.from_config({"setup": {}, "conditions": {}} | values | {"settings": settings or None}, "experiment")
    for key, options in study.conditions.items():
        study.conditions[key] = options if isinstance(options, list) else [options]
    if not study.rows or not study.columns():
        raise ConfigError("the experiment has no rows or no conditions; give at least one of each")
    if study.baseline is not None and study.baseline not in study.rows:
        raise unknown_name("baseline", study.baseline, study.rows)
    used: set[str] = set()
    for (_, condition), row in itertools.product(study.columns(), study.rows):
        cell = study.cell(condition, row)
        used |= {*(cell.overrides or ()), *((cell.training or ()) if cell.model else ())}
        if cell.method != "auto":
            check_opening(make_method(cell.method, cell.overrides or ()))
        if cell.model:
            make_recipe(cell.model, cell.training or ())
    for setting in settings:
        if setting not in used:
            raise ConfigError(f"{setting} applies to no method or model of this experiment; leave it out")
    return study


def is_setting(override: str) -> bool:
    """Whether an override is meant for the methods or their training, and not for the experiment."""
    return _first_key(override) in (*known_layers(), *builtin_methods(), "stft", "model", "dtype", "compile")


def _first_key(override: str) -> str:
    return override.lstrip("+").partition("=")[0].partition(".")[0]


def _flattened(node: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in node.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}={json.dumps(value)}"
