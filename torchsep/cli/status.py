"""Exit statuses."""

import sys

from torchsep.runtime.errors import ConfigError, TorchsepError

DONE, INPUT_FAILED, WRONG_USAGE, INTERRUPTED = 0, 1, 2, 130


def report(error: TorchsepError) -> int:
    """Print the error's line and return its exit status."""
    print(f"torchsep: error: {error}", file=sys.stderr)
    return WRONG_USAGE if isinstance(error, ConfigError) else INPUT_FAILED
