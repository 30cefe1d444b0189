"""What Opus's packets say of their length, in samples at 48 kHz (RFC 6716 and RFC 7845)."""

# Of one frame, by the first five bits of its packet.
FRAMES = (480, 960, 1920, 2880) * 3 + (480, 960) * 2 + (120, 240, 480, 960) * 4


def samples_in(packet: bytes) -> int:
    """Its first two bytes tell."""
    return FRAMES[packet[0] >> 3] * (1, 2, 2, packet[:2][-1] & 63)[packet[0] & 3] if packet else 0


def pre_skip(header: bytes) -> int:
    """How many of the first samples are the encoder's delay."""
    return int.from_bytes(header[10:12], "little")
