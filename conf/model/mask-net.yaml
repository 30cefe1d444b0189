# The network for voice and music. It learns from a folder of stems for each song.
codebooks: [{kind: mask-net}]
