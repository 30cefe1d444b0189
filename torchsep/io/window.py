"""Opening a file with FFmpeg, which reads it by calling back into Python."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import av
from av.container import InputContainer
from av.stream import Stream

from torchsep.runtime.signals import deferred_signals

ATTACHED_PICTURE = 0x400
# Tags may be in any code page. From version 19, PyAV keeps their bytes unasked.
RAW_TAGS: dict[str, Any] = {"metadata_errors": "surrogateescape"} if int(av.__version__.split(".")[0]) < 19 else {}
Inside = tuple[str, range]  # a format, and the bytes of a file that hold it


class Window:
    """A range of a file's bytes. It has no name, so that the content decides what FFmpeg takes it for."""

    def __init__(self, file: BinaryIO, inside: Inside | None = None) -> None:
        self.kind = inside[0] if inside else None
        self.place = inside[1] if inside else range(file.seek(0, os.SEEK_END))
        self.file, self.position = file, 0
        self.error: BaseException | None = None

    def read(self, size: int) -> bytes:
        wanted = self.place[self.position :][:size]
        try:
            self.file.seek(wanted.start)
            content = self.file.read(len(wanted))
        except BaseException as error:
            self.error, content = self.error or error, b""
        self.position += len(content)
        return content

    def seek(self, offset: int, whence: int) -> int:
        if (position := offset + (0, self.position, len(self.place))[whence]) < 0:
            return -1  # probing may look before the start of a small file
        self.position = position
        return position

    def tell(self) -> int:
        return self.position

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """For any call in which FFmpeg reads. It would lose a failure to read, or Ctrl-C, so they are raised here."""
        with deferred_signals():
            try:
                yield
            finally:
                if self.error:
                    raise self.error from None

    def open(self) -> InputContainer:
        with self.guarded():
            # With no protocol, a playlist opens nothing else.
            return av.open(self, "r", self.kind, container_options={"protocol_whitelist": "none"}, **RAW_TAGS)


@contextmanager
def inspecting(file: BinaryIO) -> Iterator[InputContainer]:
    """For a short look, since Ctrl-C waits until it is over."""
    window = Window(file)
    with window.guarded(), window.open() as container:
        yield container


def url(path: Path) -> str:
    """For a file of our own, which FFmpeg opens itself. It would take a colon in a bare name for a protocol."""
    return f"file:{path.absolute()}"


def is_cover(stream: Stream) -> bool:
    return bool(stream.disposition.value & ATTACHED_PICTURE)


def pictures(container: InputContainer) -> list[Stream]:
    return [video for video in container.streams.video if not is_cover(video)]


def origin(container: InputContainer) -> float | None:
    """When a video starts to play; None if there is no picture."""
    starts = [seconds(video, video.start_time) for video in pictures(container)]
    sounds = [
        max(seconds(audio, audio.start_time), 0) for audio in container.streams.audio if audio.start_time is not None
    ]
    return min(starts + sounds) if starts else None


def seconds(stream: Stream, ticks: int | None) -> float:
    return float((ticks or 0) * (stream.time_base or 0))
