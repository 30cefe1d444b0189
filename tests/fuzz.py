"""Fuzz the parsers with atheris: `make fuzz`, or `make fuzz ARGS="labels --seconds 600"`.

An input that ends in anything but a result or a TorchsepError, or that passes a cap, is saved in fuzz-findings/.
Mend its cause, and add it to tests/io/test_parsers.py.
"""

import argparse
import importlib
import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import atheris

NAMES = ("headers", "sound", "mixing", "labels", "levels", "markers", "model", "config")
CAPS = ("-timeout=10", "-rss_limit_mb=2048", "-max_len=16384")
FINDINGS = Path("fuzz-findings")


def fuzz(name, seconds):
    # The libraries first, so that only our own code is instrumented.
    for library in ("torch", "av", "soundfile", "omegaconf", "hydra", "scipy.signal"):
        importlib.import_module(library)
    with atheris.instrument_imports(include=["torchsep"]):
        import parsers
    logging.disable()
    with tempfile.TemporaryDirectory() as scratch:
        (corpus := Path(scratch) / "corpus").mkdir()
        for index, seed in enumerate(parsers.seeds(name, Path(scratch))):
            (corpus / str(index)).write_bytes(seed)
        flags = [*CAPS, f"-max_total_time={seconds}", f"-artifact_prefix={FINDINGS}/{name}-", "-print_final_stats=1"]
        atheris.Setup([sys.argv[0], str(corpus), *flags], lambda data: parsers.parse(name, data, Path(scratch)))
        atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PARSER", help=f"of {', '.join(NAMES)} (default: all)")
    parser.add_argument("--seconds", type=int, default=120, help="for each")
    arguments = parser.parse_args()
    FINDINGS.mkdir(exist_ok=True)
    if len(arguments.names) == 1:
        return fuzz(*arguments.names, arguments.seconds)
    # libFuzzer ends its process, so each gets one.
    command = [sys.executable, __file__, "--seconds", str(arguments.seconds)]
    failed = [name for name in arguments.names or NAMES if subprocess.run([*command, name]).returncode]
    return f"findings for {', '.join(failed)} are in {FINDINGS}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
