"""Training and decoding codebooks in one channel."""
