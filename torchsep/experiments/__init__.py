"""Synthesised sources and mixtures."""
