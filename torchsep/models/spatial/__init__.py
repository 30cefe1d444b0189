"""Models of where a source is, and how to fit them."""
