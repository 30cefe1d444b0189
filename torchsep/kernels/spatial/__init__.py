"""Wiener filters, and the updates of spatial models."""
