"""`-` for an input. A recording is read several times, so what comes down the pipe is kept in a scratch file."""

import logging
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchsep.io import reading
from torchsep.runtime.errors import ConfigError, InputError, one_line

DASH, NAME = Path("-"), "stdin"


@contextmanager
def spooled() -> Iterator[Path]:
    if sys.stdin is None or sys.stdin.isatty():
        raise ConfigError(
            "- reads standard input, and nothing is piped to it; as in `cat song.flac | torchsep separate -`"
        )
    with tempfile.TemporaryDirectory(prefix="torchsep-") as folder:
        path = Path(folder) / NAME
        try:
            with path.open("wb") as file:
                shutil.copyfileobj(sys.stdin.buffer, file)
        except OSError as error:
            raise InputError(
                f"cannot keep standard input in {path.parents[1]}: {one_line(error)}; set TMPDIR to a folder with room"
            ) from None

        def rename(record: logging.LogRecord) -> bool:
            record.msg, record.args = shown(record.getMessage(), path), None
            return True

        reading.log.addFilter(rename)
        try:
            yield path
        finally:
            reading.log.removeFilter(rename)


def shown(text: str, spool: Path | None) -> str:
    return text.replace(str(spool), "standard input") if spool else text
