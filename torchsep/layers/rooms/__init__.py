"""Blind separation in rooms (El Chami 2009)."""
