"""Models of what a source sounds like, and how to fit them."""
