"""Exit statuses."""

import sys

from torchsep.runtime.errors import ConfigError, TorchsepError
from torchsep.runtime.terminal import printable

DONE, INPUT_FAILED, WRONG_USAGE, INTERRUPTED = 0, 1, 2, 130


def report(error: TorchsepError, line: str = "") -> int:
    """Print the error's line, or this one, and return its exit status."""
    print(f"torchsep: error: {printable(line or error)}", file=sys.stderr)
    return WRONG_USAGE if isinstance(error, ConfigError) else INPUT_FAILED
