"""`torchsep train`"""

import logging
import time
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path

from torchsep.cli.status import DONE, INPUT_FAILED
from torchsep.io.atomic import check_writable
from torchsep.io.claims import OutputClaim
from torchsep.models.trained import read_tensors
from torchsep.runtime.devices import enough_memory
from torchsep.runtime.errors import ConfigError, InputError
from torchsep.runtime.terminal import printable
from torchsep.training.api import train
from torchsep.training.checkpoints import discard
from torchsep.training.processes import join_tasks, wait_for_all

SUFFIX = ".safetensors"


def run(arguments: Namespace) -> int:
    output: Path = arguments.output
    if not arguments.inputs:
        raise ConfigError(f"no input; name sound files or folders, as in `torchsep train speech/ -o speech{SUFFIX}`")
    if output.suffix.lower() != SUFFIX:
        raise ConfigError(f"the model's file must end in {SUFFIX}, as in -o {output.stem or 'model'}{SUFFIX}")
    _check_replaceable(output)
    leads = join_tasks(str(output.resolve()))
    logging.getLogger("torchsep.training").setLevel(logging.INFO if leads else logging.WARNING)
    start, checkpoint = time.perf_counter(), output.with_suffix(".checkpoint")
    with OutputClaim(output) if leads else nullcontext() as claim:
        with enough_memory("set a smaller memory_mb, or train a smaller model"):
            model = train(arguments.inputs, overrides=arguments.overrides, checkpoint=checkpoint)
        facts = model.training
        if claim:
            claim.check()
            model.save(output)
            print(
                f"{printable(output)}: {model.kind} model of {facts['seconds']:.0f} s of audio in {facts['files']} "
                f"file{'s' * (facts['files'] > 1)}, trained in {time.perf_counter() - start:.1f} s"
            )
        wait_for_all()  # the checkpoints stay until the model is safe
        discard(checkpoint)
    return INPUT_FAILED if facts["skipped"] and leads else DONE


def _check_replaceable(output: Path) -> None:
    """Fail before the work is done, and never replace a file that is not one of our models."""
    check_writable(output.parent)
    if output.exists():
        try:
            read_tensors(output)
        except InputError:
            raise InputError(f"{output} is not a torchsep model and would be replaced; choose another name") from None
