"""Layers that run the small network, for whatever stems it was trained on."""
