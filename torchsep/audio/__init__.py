"""Reading and writing sound, and the STFT."""
