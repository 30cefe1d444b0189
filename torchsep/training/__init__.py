"""Training models on a corpus of any size, in one process or many."""
