"""The cues that tell a voice from its accompaniment."""
