"""`torchsep demo`"""

import time
from argparse import Namespace

import numpy as np

from torchsep.api import separate
from torchsep.cli.status import DONE
from torchsep.cli.stems import CONFIG_NAME, staged_output
from torchsep.cli.tables import print_table
from torchsep.experiments.piece import stereo_images
from torchsep.io.atomic import check_writable
from torchsep.io.claims import OutputClaim
from torchsep.io.writing import write_audio
from torchsep.metrics import bss_eval_images
from torchsep.report.places import places
from torchsep.runtime.errors import ConfigError
from torchsep.runtime.ranks import refuse_several
from torchsep.runtime.terminal import printable

RATE = 22_050


def run(arguments: Namespace) -> int:
    if arguments.inputs:
        raise ConfigError(f"the demo takes no input; use `torchsep separate` for {arguments.inputs[0]}")
    refuse_several("demo")
    check_writable(arguments.output)
    parts = stereo_images(RATE)
    truth = np.stack(list(parts.values()))
    mixture = truth.sum(0)
    seconds = mixture.shape[-1] / RATE
    print(f"Synthesised {seconds:.1f} s of {', '.join(parts)}. Separating, given only that there are {len(parts)}.")

    start = time.perf_counter()
    result = separate(mixture, RATE, n_sources=len(parts), overrides=arguments.overrides)
    print(f"Method {result.method} took {time.perf_counter() - start:.1f} s.\n")

    images = result.images.cpu().numpy()
    scores = bss_eval_images(truth, images)
    order = scores.order.tolist()
    files = {f"{name}.wav": wave for name, wave in zip(["mixture", *parts], [mixture, *images[order]], strict=True)}
    folder = arguments.output  # its parent may not be ours to write in, so the claim is on its config
    with (
        OutputClaim(folder / CONFIG_NAME) as claim,
        staged_output(folder, claim, list(files), set(), texts=()) as output,
    ):
        output.config = result.config
        for name, wave in files.items():
            write_audio(output.drafts.path(name), wave, RATE)
    found = places(result)
    rows = zip(parts, order, scores.sdr.tolist(), strict=True)
    print_table(("stem", "found at", "SDR (dB)"), [(f"{name}.wav", found[index], sdr) for name, index, sdr in rows])
    print(f"\nThe stems and mixture.wav are in {printable(folder)}")
    return DONE
