"""Trained codebooks, and how they are decoded and adapted."""
