"""The `torchsep` command: arguments, and errors as exit statuses."""

import argparse
import gc
import importlib
import io
import logging
import os
import re
import signal
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

import torchsep
from torchsep.cli import hints, jobs
from torchsep.cli.levels import parse_levels
from torchsep.cli.status import INPUT_FAILED, INTERRUPTED, WRONG_USAGE, report
from torchsep.io.encodings import ENCODINGS
from torchsep.io.labels.times import parse_time
from torchsep.runtime.errors import TorchsepError, unknown_name
from torchsep.runtime.plugins import load_named
from torchsep.runtime.terminal import printable

MOST_SECONDS = 1e9
OVERRIDE = re.compile(r"[+~]{0,2}[A-Za-z_][\w./-]*=")
EXAMPLES = """\
examples of key=value:
  method=lgm-mnmf-gsmm       a method from `torchsep methods`, or the path of your own YAML file
  gsmm.states=16             an option of every layer of that kind
  lgm-mnmf-gsmm.rank=16      an option of every layer of the method; see `torchsep methods NAME`
  method.layers.1.rank=24    an option of one layer, as `torchsep methods NAME` numbers them
  stft.overlap=0.75  device=cuda  dtype=float64  seed=1
"""
TRAINING_EXAMPLES = """\
examples of key=value:
  model=gsmm                 auto (the default), gmm, gsmm, ar, nmf, log-gmm, ica, gmm-windows, gmm-wavelet,
                             dct, nmf-mel, nmf-sones, gmm-discriminant, nmf-regression, song, segmenter, mask-net,
                             four-stems, speech, or your own YAML file
  model.states=64            an option of every codebook in the model
  stft.length_ms=64  sample_rate=22050  device=cuda  seed=1  tensorboard=runs/speech
"""
EXPERIMENT_EXAMPLES = """\
examples of key=value:
  experiment=arberet-table3  data=DIR  mixtures=2
  method=stacks/mine.yaml    a stack of your own in place of the paper's
  -m gsmm.states=4,8,16 hydra/launcher=joblib
"""


class Parser(argparse.ArgumentParser):
    commands: Mapping[str, "Parser"]

    @property
    def flags(self) -> list[str]:
        return [flag for action in self._actions for flag in action.option_strings]

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            if action.dest == "format" and (meant := hints.for_format(value)):
                self.error(f"unknown format {value!r}; did you mean {meant!r}?")
            if action.dest == "command" and os.path.exists(value):  # noqa: PTH110  (Path.exists raises on a long word)
                self.error(f"unknown command {value!r}; did you mean `torchsep separate {value}`?")
            self.error(str(unknown_name(action.dest, value, action.choices)))

    def error(self, message: str) -> NoReturn:
        see = f"; see `{self.prog} --help`"
        self.exit(WRONG_USAGE, f"torchsep: error: {printable(message)}{'' if message.endswith('?') else see}\n")


class Messages(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"torchsep: {printable(record.getMessage())}"


def _output(text: str) -> Path:
    if text == "-":
        raise argparse.ArgumentTypeError("nothing can be written to standard output; give a name, or ./- for that one")
    return Path(text)


def _time(text: str) -> float:
    if (seconds := parse_time(text)) is None or not 0 <= seconds < MOST_SECONDS:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time; give seconds or mm:ss, as in 90 or 1:30")
    return seconds


def _duration(text: str) -> float:
    if not (seconds := _time(text)):
        raise argparse.ArgumentTypeError("it must be more than 0")
    return seconds


def make_parser() -> Parser:
    style, summary = argparse.RawDescriptionHelpFormatter, "Separate audio into its sources with statistical models."
    parser = Parser(prog="torchsep", description=f"{summary}\n\n{jobs.described()}", formatter_class=style)
    parser.add_argument("--version", action="version", version=f"torchsep {torchsep.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    parser.commands = commands.choices

    def command(name: str, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, formatter_class=style, allow_abbrev=False
        )

    def output(target: argparse.ArgumentParser, default: str) -> None:
        text = "where to write (default: %(default)s)"
        target.add_argument("-o", "--output", type=_output, default=Path(default), metavar="DIR", help=text)

    separate = command("separate", "write one file per source to DIR/<input name>/", EXAMPLES)
    separate.add_argument(
        "words", nargs="*", metavar="INPUT", help="sound files, folders or - for standard input, and key=value settings"
    )
    output(separate, "separated")
    separate.add_argument("--sources", type=int, metavar="N", help="how many sources to find (default: listen)")
    separate.add_argument(
        "--mixing", type=Path, metavar="FILE", help="known gains, channel by source: .npy, JSON or CSV"
    )
    separate.add_argument(
        "--model", type=Path, action="append", metavar="FILE", help="a model from `torchsep train`; one per source"
    )
    separate.add_argument(
        "--labels",
        type=Path,
        metavar="FILE",
        help="who speaks when, or when the voice sings: RTTM, subtitles, a TextGrid, Audacity labels or a CSV",
    )
    separate.add_argument(
        "--estimates", type=Path, metavar="DIR", help="stems from any separator, to refine or to start a method from"
    )
    separate.add_argument(
        "--join",
        action="store_true",
        help="line the inputs, or a file's tracks, up as the microphones of one recording",
    )
    separate.add_argument("--in-step", action="store_true", help="join inputs that start together, and move none")
    separate.add_argument("--mono", action="store_true", help="write each stem as one enhanced channel")
    separate.add_argument("--track", type=int, metavar="N", help="which audio track of a video to take, from 1")
    separate.add_argument("--recursive", action="store_true", help="take nested folders too, and mirror them in DIR")
    separate.add_argument("--start", type=_time, metavar="TIME", help="where to start, in seconds or as mm:ss")
    separate.add_argument("--duration", type=_duration, metavar="TIME", help="how much to separate, for a quick try")
    separate.add_argument("--only", metavar="NAME", help="write two stems: this one, such as voice, and the rest")
    separate.add_argument(
        "--remix",
        type=parse_levels,
        metavar="LEVELS",
        help="also write the input anew with its stems at these levels, in dB or off, as in voice=0,rest=-12",
    )
    separate.add_argument("--format", choices=ENCODINGS, default="float", help="of the stems (default: float WAV)")
    separate.add_argument("--report", action="store_true", help="also write report.html, to see and hear the stems")
    separate.add_argument("--skip-finished", action="store_true", help="pass over inputs that this command has done")

    train = command("train", "learn a model of one source, or a network from multitracks", TRAINING_EXAMPLES)
    train.add_argument("words", nargs="*", metavar="INPUT", help="sound files or folders, and key=value settings")
    train.add_argument("-o", "--output", type=_output, required=True, metavar="FILE.safetensors", help="where to write")

    demo = command("demo", "try each job on synthesised sound, score the stems and write reports", EXAMPLES)
    demo.add_argument("words", nargs="*", metavar="key=value", help="settings")
    output(demo, "demo")

    evaluate = command("evaluate", "score estimated sources against the true ones")
    for flag, text in (("--reference", "the true sources"), ("--estimate", "the separated sources, in any order")):
        evaluate.add_argument(
            flag, nargs="+", required=True, type=Path, metavar="PATH", help=f"{text}: files or a folder"
        )
    evaluate.add_argument(
        "--mixture", type=Path, metavar="FILE", help="the mixture, which adds NSDR, the gain in SI-SDR"
    )
    evaluate.add_argument("--speech", action="store_true", help="add STOI and PESQ, also for over a minute of sound")
    evaluate.add_argument("--json", action="store_true", help="print JSON, not a table")

    experiment = command("experiment", "rerun a paper's experiment; without a name, list them", EXPERIMENT_EXAMPLES)
    experiment.add_argument("words", nargs="*", metavar="key=value", help="experiment=NAME, and other settings")
    experiment.add_argument("-m", "--multirun", action="store_true", help="run every combination of lists of values")
    experiment.add_argument(
        "--outputs", type=Path, action="append", default=[], metavar="DIR", help="another system's stems, as a row"
    )
    experiment.add_argument(
        "--model", type=Path, action="append", default=[], metavar="FILE", help="a model for every method of a data set"
    )
    output(experiment, "experiments")

    info = command("info", "show the versions, the device, and which kernels are in use and why")
    info.add_argument(
        "--check",
        action="store_true",
        help="also compare the GPU, or else the C++ kernels, with plain torch on the CPU",
    )

    methods = command("methods", "list the methods, or show one's layers and options")
    methods.add_argument("name", nargs="?", metavar="NAME", help="a method, a layer or a YAML file")
    methods.add_argument("--all", action="store_true", help="also list the papers' stacks and the classic methods")
    for target in (separate, train, demo, experiment, methods):
        text = "a Python file or module of yours that defines layers, trainers or tasks"
        target.add_argument("--plugin", action="append", default=[], metavar="FILE", help=text)
    return parser


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments, with free words sorted into `inputs` and `overrides` wherever they stand among the flags."""
    parser = make_parser()
    # A file may be called "-live.wav".
    words = [
        os.path.join(os.curdir, word) if re.match(r"-.*\.", word) and os.path.exists(word) else word  # noqa: PTH110, PTH118
        for word in (sys.argv[1:] if argv is None else argv)
    ]
    if words and words[0].partition("=")[0] in hints.INSTEAD and not {*words} & {*parser.commands}:
        _refuse_flag(parser.commands["separate"], "separate", words[0], words, "`torchsep separate FILE` with ")
    arguments, extra = parser.parse_known_args(words)
    command = parser.commands[arguments.command]
    for word in extra:
        if (word.startswith("-") and word != "-") or "words" not in arguments:
            _refuse_flag(command, arguments.command, word, words)
    arguments.inputs, arguments.overrides = [], []
    for word in [*getattr(arguments, "words", []), *extra]:
        if OVERRIDE.match(word) and not os.path.exists(word):  # noqa: PTH110  (Path.exists raises on a long word)
            if hint := hints.for_setting(arguments.command, word, command.flags):
                command.error(f"unknown option {word.partition('=')[0]!r}; use {hint}")
            arguments.overrides.append(word)
        else:
            arguments.inputs.append(Path(word))
    return arguments


def _refuse_flag(command: Parser, name: str, word: str, words: list[str], lead: str = "") -> NoReturn:
    flag, following = word.partition("=")[0], words[words.index(word) + 1 :] if word in words else []
    if hint := hints.for_flag(name, word, following[0] if following else None):
        command.error(f"unknown argument {flag!r}; use {lead}{hint}")
    command.error(str(unknown_name("argument", flag, command.flags)))


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    (handler := logging.StreamHandler()).setFormatter(Messages())
    logging.basicConfig(handlers=[handler])
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot spell must not stop the run
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _exit_on_sigterm():
            command = _load(arguments.command)
            for plugin in getattr(arguments, "plugin", ()):
                load_named(plugin)
            return command.run(arguments)
    except TorchsepError as error:
        return report(error)
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return INPUT_FAILED


def _load(command: str) -> ModuleType:
    """Import a command with the garbage collector held off: it would sweep all of torch, several times over."""
    if (name := f"torchsep.cli.{command}") not in sys.modules and gc.isenabled():
        gc.disable()
        try:
            importlib.import_module(name)
            gc.freeze()
        finally:
            gc.enable()
    return importlib.import_module(name)


@contextmanager
def _exit_on_sigterm() -> Iterator[None]:
    """Within this, being terminated unwinds the stack as Ctrl-C does, which removes unfinished files."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
