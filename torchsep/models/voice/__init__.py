"""Models of when, and on which notes, a voice sings."""
