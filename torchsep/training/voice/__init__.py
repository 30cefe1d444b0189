"""Training the segmenter of songs."""
