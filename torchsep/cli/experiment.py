"""`torchsep experiment`"""

import functools
import logging
import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, cast

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from torchsep.cli.status import DONE, INPUT_FAILED, report
from torchsep.cli.tables import print_table
from torchsep.config.catalogue import builtin
from torchsep.config.overrides import Config, NoSuchChoiceError, compose_file, split_choice
from torchsep.experiments import sweeps
from torchsep.experiments.run import StudyResult, run_study
from torchsep.experiments.study import Study, is_setting, make_study
from torchsep.experiments.sweeps import SweepJob
from torchsep.io.atomic import check_writable
from torchsep.runtime.devices import pick_device
from torchsep.runtime.errors import ConfigError, InputError, one_line, unknown_name
from torchsep.runtime.plugins import load_named
from torchsep.runtime.ranks import refuse_several
from torchsep.runtime.terminal import printable

KEYS = ("experiment", "method", "methods", "mixtures", "seconds", "seed", "device", "data", "hydra")
# Four conditions and their intervals are as much as a terminal shows side by side.
COLUMNS = 8


class FailedMixturesError(InputError):
    """The job ran to its end."""


class Own(NamedTuple):
    """What the command line gives beside the overrides."""

    outputs: list[str]
    models: list[str]
    plugins: list[str]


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
    if data and not (data.is_dir() or (data.is_file() and "experiment=dataset" in overrides)):
        raise InputError(f"data={folder} is not a folder; name one, or leave it out to use synthesised sources")
    for path in (*arguments.outputs, *arguments.model):
        if not path.exists():
            raise InputError(f"{path} does not exist; check its name")
    outputs, models = ([str(path.absolute()) for path in paths] for paths in (arguments.outputs, arguments.model))
    own = Own(outputs, models, arguments.plugin)
    overrides = [word for override in overrides for word in _for_hydra(override)]
    jobs = [_check(job, own) for job in _sweep(overrides)]
    # A cluster's login node has no GPU, so there the jobs check for themselves.
    if not any("submitit_slurm" in override for override in overrides):
        for _, job in jobs:
            pick_device(job.study.device)
    if len(jobs) > 1 and not arguments.multirun:
        raise ConfigError("a list of values is a sweep; add -m to run it, or write one list as key=[1,2]")
    refuse_several("experiment")
    check_writable(output)
    if not arguments.multirun:
        return _report(run_study, jobs[0][0], jobs[0][1].study, data, output)
    # The folder stays out of Hydra's grammar by way of the environment.
    os.environ["TORCHSEP_SWEEPS"] = str(output / sweeps.FOLDER)
    launched = functools.update_wrapper(functools.partial(_launched, data=data, output=output, own=own), _launched)
    status = DONE
    # Not through `hydra.main`, whose argument parser cannot be built on Python 3.14.
    try:
        with hydra.initialize_config_module("torchsep.conf", "experiment", version_base=None):
            launcher = GlobalHydra.instance().hydra
            assert launcher is not None
            launcher.multirun("study", launched, [*overrides, "hydra.mode=MULTIRUN"])
    except HydraException as error:
        raise ConfigError(f"cannot launch the sweep: {one_line(error)}") from None
    except FailedMixturesError as error:
        status = report(error)
    for name in dict.fromkeys(name for name, _ in jobs):
        of_name = [job for other, job in jobs if other == name]
        if len(of_name) > 1:
            _print(sweeps.summarise_sweep(name, of_name, data, output), "The whole sweep's table, plot and scores")
    return status


def _for_hydra(override: str) -> list[str]:
    """Settings of layers and models are gathered under `set`, since Hydra composes before any stack is known."""
    key, _, value = override.partition("=")
    if is_setting(override):
        return [f"++set.{override.lstrip('+')}"]
    is_file = os.path.isfile(value)  # noqa: PTH113  (Path.is_file raises on a long word)
    if key == "method":
        return [f"stack={_quoted(Path(value).absolute()) if is_file else value}"]
    if key == "experiment" and is_file:
        return ["~experiment", f"file={_quoted(Path(value).absolute())}"]
    if key.lstrip("+~").replace("/", ".").partition(".")[0] not in KEYS:
        raise unknown_name("option", key, KEYS)
    return [override]


def _quoted(path: Path) -> str:
    return QuotedString(str(path).replace("${", "\\${"), Quote.single).with_quotes()


def _sweep(overrides: list[str]) -> list[list[str]]:
    """Each job's overrides."""
    try:
        parsed = OverridesParser.create().parse_overrides(overrides)
        return [list(job) for batch in BasicSweeper.split_arguments(parsed, None) for job in batch]
    except HydraException as error:
        raise ConfigError(f"cannot read the overrides: {one_line(error)}") from None


def _check(overrides: list[str], own: Own) -> tuple[str, SweepJob]:
    name = split_choice("experiment", "", overrides)[0]
    try:
        config = compose_file("study", overrides)
        return _name_of(name, config), SweepJob(overrides, make_study(config, own.outputs, own.models))
    except NoSuchChoiceError as error:
        if error.missing.startswith("experiment/"):
            raise unknown_name("experiment", name, builtin("experiment")) from None
        raise ConfigError(f"Hydra has no {error.missing}; for launchers, install torchsep[sweeps]") from None


def _name_of(choice: str, config: Config) -> str:
    return Path(config["file"]).stem if config["file"] else Path(choice).name


def _report(runner: Callable[..., StudyResult], name: str, study: Study, data: Path | None, output: Path) -> int:
    # What a method remarks on one song is no news in a table of many.
    logging.getLogger("torchsep.pipeline.result").setLevel(logging.ERROR)
    try:
        result = runner(name, study, data, output)
    finally:
        logging.getLogger("torchsep.pipeline.result").setLevel(logging.NOTSET)
    _print(result, "The table, plot, scores and config")
    return INPUT_FAILED if result.failures else DONE


def _print(result: StudyResult, files: str) -> None:
    print(f"{printable(result.scores.study.title)}\n{printable(result.note)}")
    for table in result.tables:
        print(f"\n{printable(table.title)}")
        for first in range(1, len(table.header), COLUMNS):
            part = slice(first - 1, first - 1 + COLUMNS)
            rows = [(row, *values[part]) for row, values in table.rows.items()]
            print_table([table.header[0], *table.header[1:][part]], rows, missing="")
    print(f"\n{files} are in {printable(result.folder)}", flush=True)


def _launched(config: DictConfig, data: Path | None, output: Path, own: Own) -> None:
    """One job of a sweep. The launcher runs the others too before it raises what this one does."""
    for plugin in own.plugins:  # it may be in a process of its own
        load_named(plugin)
    plain = cast(Config, OmegaConf.to_container(config, resolve=True))
    name = _name_of(HydraConfig.get().runtime.choices.get("experiment") or "", plain)
    study = make_study(plain, own.outputs, own.models)
    if _report(sweeps.run_job, name, study, data, output):
        raise FailedMixturesError(f"some mixtures of {name} failed; their causes are in its scores.csv")
