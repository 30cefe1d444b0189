"""`torchsep experiment`"""

import functools
import logging
import os
from argparse import Namespace
from pathlib import Path

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from torchsep.cli.status import DONE, INPUT_FAILED
from torchsep.cli.tables import print_table
from torchsep.config.catalogue import builtin
from torchsep.config.overrides import NoSuchChoiceError, compose_file, split_choice
from torchsep.experiments.run import run_study
from torchsep.experiments.study import Study, is_setting, make_study
from torchsep.io.atomic import check_writable
from torchsep.runtime.devices import pick_device
from torchsep.runtime.errors import ConfigError, InputError, one_line, unknown_name
from torchsep.runtime.ranks import refuse_several
from torchsep.runtime.terminal import printable

KEYS = ("experiment", "method", "methods", "mixtures", "seconds", "seed", "device", "data", "hydra")
# Four conditions and their intervals are as much as a terminal shows side by side.
COLUMNS = 8


def run(arguments: Namespace) -> int:
    if arguments.inputs:
        raise ConfigError(f"experiments take no input files; give a folder of recordings as data={arguments.inputs[0]}")
    folder, overrides = split_choice("data", "", arguments.overrides)
    if not any(override.startswith("experiment=") for override in overrides):
        print_table(
            ("experiment", "reruns"),
            [(name, experiment["title"]) for name, experiment in builtin("experiment").items()],
        )
        raise ConfigError("name one of these, as in `torchsep experiment experiment=arberet-table2`")
    data, output = Path(folder).expanduser().absolute() if folder else None, arguments.output.absolute()
    if data and not data.is_dir():
        raise InputError(f"data={folder} is not a folder; name one, or leave it out to use synthesised sources")
    overrides = list(map(_for_hydra, overrides))
    jobs = [_check(job) for job in _sweep(overrides)]
    # A cluster's login node has no GPU, so there the jobs check for themselves.
    if not any("submitit_slurm" in override for override in overrides):
        for _, study in jobs:
            pick_device(study.device)
    if len(jobs) > 1 and not arguments.multirun:
        raise ConfigError("a list of values is a sweep; add -m to run it, or write one list as key=[1,2]")
    refuse_several("experiment")
    check_writable(output)
    if not arguments.multirun:
        return _report(*jobs[0], data, output)
    # The folder stays out of Hydra's grammar by way of the environment.
    os.environ["TORCHSEP_SWEEPS"] = str(output / "sweeps")
    job = functools.update_wrapper(functools.partial(_launched, data=data, output=output), _launched)
    # Not through `hydra.main`, whose argument parser cannot be built on Python 3.14.
    try:
        with hydra.initialize_config_module("torchsep.conf", "experiment", version_base=None):
            launcher = GlobalHydra.instance().hydra
            assert launcher is not None
            launcher.multirun("study", job, [*overrides, "hydra.mode=MULTIRUN"])
    except HydraException as error:
        raise ConfigError(f"cannot launch the sweep: {one_line(error)}") from None
    return DONE


def _for_hydra(override: str) -> str:
    """Settings of layers and models are gathered under `set`, since Hydra composes before any stack is known."""
    key, _, value = override.partition("=")
    if is_setting(override):
        return f"++set.{override.lstrip('+')}"
    if key == "method" and os.path.isfile(value):  # noqa: PTH113  (Path.is_file raises on a long word)
        path = str(Path(value).absolute()).replace("${", "\\${")
        value = QuotedString(path, Quote.single).with_quotes()
    if key == "method":
        return f"stack={value}"
    if key.lstrip("+~").replace("/", ".").partition(".")[0] not in KEYS:
        raise unknown_name("option", key, KEYS)
    return override


def _sweep(overrides: list[str]) -> list[list[str]]:
    """Each job's overrides."""
    try:
        parsed = OverridesParser.create().parse_overrides(overrides)
        return [list(job) for batch in BasicSweeper.split_arguments(parsed, None) for job in batch]
    except HydraException as error:
        raise ConfigError(f"cannot read the overrides: {one_line(error)}") from None


def _check(overrides: list[str]) -> tuple[str, Study]:
    name = split_choice("experiment", "", overrides)[0]
    try:
        return name, make_study(compose_file("study", overrides))
    except NoSuchChoiceError as error:
        if error.missing.startswith("experiment/"):
            raise unknown_name("experiment", name, builtin("experiment")) from None
        raise ConfigError(f"Hydra has no {error.missing}; for launchers, install torchsep[sweeps]") from None


def _report(name: str, study: Study, data: Path | None, output: Path) -> int:
    # What a method remarks on one song is no news in a table of many.
    logging.getLogger("torchsep.pipeline.result").setLevel(logging.ERROR)
    try:
        result = run_study(Path(name).name, study, data, output)
    finally:
        logging.getLogger("torchsep.pipeline.result").setLevel(logging.NOTSET)
    print(f"{printable(study.title)}\n{printable(result.note)}")
    for table in result.tables:
        print(f"\n{printable(table.title)}")
        for first in range(1, len(table.header), COLUMNS):
            part = slice(first - 1, first - 1 + COLUMNS)
            rows = [(row, *values[part]) for row, values in table.rows.items()]
            print_table([table.header[0], *table.header[1:][part]], rows, missing="")
    print(f"\nThe table, plot, scores and config are in {printable(result.folder)}", flush=True)
    return INPUT_FAILED if result.failures else DONE


def _launched(config: DictConfig, data: Path | None, output: Path) -> None:
    """One job of a sweep. The launcher runs the others too before it raises what this one does."""
    name, plain = HydraConfig.get().runtime.choices["experiment"], OmegaConf.to_container(config, resolve=True)
    assert isinstance(plain, dict)
    if _report(name, make_study({str(key): value for key, value in plain.items()}), data, output):
        raise InputError(f"some mixtures of {name} failed; their causes are in its scores.csv")
