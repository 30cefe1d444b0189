"""Training the models for songs: the segmenter and the mask network."""
