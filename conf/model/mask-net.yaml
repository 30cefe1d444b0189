# For the voice method: the network that joins its cues. It learns from a folder of stems for each song.
codebooks: [{kind: mask-net}]
