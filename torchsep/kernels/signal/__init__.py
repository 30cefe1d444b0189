"""Transforms and filters of waveforms and spectrograms."""
