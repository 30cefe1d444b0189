"""Matroska and WebM: a header, and one segment that states its size."""

import os
from typing import BinaryIO

from torchsep.io.containers.riff import read_at

HEADER, SEGMENT = b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67"


def is_cut(file: BinaryIO) -> bool:
    size, head = file.seek(0, os.SEEK_END), read_at(file, range(256))
    if not head.startswith(HEADER) or not 0 < (start := head.find(SEGMENT) + 4) < len(head) - 8 or start < 4:
        return False
    # The size's leading zeros say how many more bytes it has. All ones is that of a live stream.
    width = 9 - head[start].bit_length()
    most = (1 << 7 * width) - 1
    stated = int.from_bytes(head[start : start + width]) & most
    return stated != most and start + width + stated > size
