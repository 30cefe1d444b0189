"""Claiming an output, so that only one run writes it at a time, on one machine or on several that share a disk.

A run puts a ticket in a hidden folder beside the output, and then lists that folder. The claim is its own if it sees no
other ticket. Of two runs at least one sees the other, and steps back. That needs no lock, which a network file system
may lack. Locks and the tickets' times only tell which tickets were left by runs that died.
"""

import hashlib
import os
import random
import socket
import sys
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, Self

from torchsep.io.atomic import naming_folder
from torchsep.runtime.errors import InputError

# A run touches its ticket this often. One on another machine counts as dead once it has not for STALE_SECONDS.
BEAT_SECONDS, STALE_SECONDS = 5, 120
MOST_PAUSE_SECONDS = 0.05


class ClaimedError(InputError):
    """Another run holds the claim. `same_work` says whether it makes the output from the same source."""

    def __init__(self, output: Path, same_work: bool) -> None:
        super().__init__(f"another run is writing {output}; wait until it ends, or choose another place with -o")
        self.same_work = same_work


class OutputClaim:
    """Made by taking it. If another run has it, that raises ClaimedError, unless it is to `wait`.

    `source` names what the output is made of.
    """

    def __init__(self, output: Path, source: str = "", wait: bool = False) -> None:
        self.output, self._released = output, threading.Event()
        folder, work = _beside(output), _short(source)
        before: set[str] = set()
        with naming_folder(folder.parent):
            while True:
                self._ticket = folder / f"{_host()}-{work}-{uuid.uuid4().hex}.part"
                if (rivals := self._announce()) == set():
                    break
                # A run that steps back returns with a new ticket, so one that is seen twice holds the claim.
                if (holders := before & (rivals or set())) and not wait:
                    raise ClaimedError(output, any(f"-{work}-" in name for name in holders))
                before = rivals or set()
                time.sleep(random.SystemRandom().uniform(0, BEAT_SECONDS if holders else MOST_PAUSE_SECONDS))
        self._heart = threading.Thread(target=self._beat, name="torchsep", daemon=True)
        self._heart.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def check(self) -> None:
        """To call before the output is put in place."""
        if not self._ticket.exists():
            raise InputError(f"another run took over {self.output} while this one stood still; run it again")

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        self._withdraw()

    def _announce(self) -> set[str] | None:
        """The tickets of other runs that are alive, or None if ours was cleared away. It stays only if it is alone."""
        folder, rivals = self._ticket.parent, None
        folder.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError):
            folder.mkdir()
        try:
            self._file = self._ticket.open("xb")
        except FileNotFoundError:
            return None
        try:
            with suppress(FileNotFoundError):
                if _lock(self._file) is not False:
                    now, others = self._ticket.stat().st_mtime, set(folder.glob("*-*-*")) - {self._ticket}
                    rivals = {ticket.name for ticket in others if not _cleared(ticket, now)}
        finally:
            if rivals != set():
                self._withdraw()
        return rivals

    def _withdraw(self) -> None:
        self._file.close()
        with suppress(OSError):
            self._ticket.unlink(missing_ok=True)
            self._ticket.parent.rmdir()

    def _beat(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            with suppress(OSError):
                os.utime(self._ticket)


def _beside(output: Path) -> Path:
    """The folder of its tickets. Some disks ignore case."""
    return output.parent / f".{_short(output.name.casefold())}.claim"


def _cleared(ticket: Path, now: float) -> bool:
    """Remove the ticket of a run that died. `now` is by the disk's clock, since those of two machines may differ."""
    try:
        stale = now - ticket.stat().st_mtime > STALE_SECONDS
        if sys.platform == "win32":  # it refuses to remove a file that is open, on a share too
            ticket.unlink()
            return True
        with ticket.open("r+b" if os.access(ticket, os.W_OK) else "rb") as file:
            # A lock may hold only on the machine that took it.
            unlocked = _lock(file)
            if dead := unlocked is not False and (stale or bool(unlocked and ticket.name.startswith(_host()))):
                ticket.unlink()
        return dead
    except FileNotFoundError:
        return True
    except PermissionError:
        return False


def _lock(file: BinaryIO) -> bool | None:
    """Whether it got the lock, which lasts until the file is closed or the process dies. None if there are no locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _host() -> str:
    return _short(socket.gethostname())


def _short(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]
