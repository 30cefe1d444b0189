"""Training the mask network on scenes that it mixes from folders of stems, or of speech and noise."""
