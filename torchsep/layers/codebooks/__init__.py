"""One channel, with trained codebooks (Rapaport 2011)."""
