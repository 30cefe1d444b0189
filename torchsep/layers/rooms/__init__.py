"""Blind separation in rooms: El Chami 2009, demixing matrices, reverberation and noise."""
