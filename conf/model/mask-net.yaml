# The network for voice and music. It learns from a folder of stems for each song.
# With the cue of steadiness, it would give a singer's held notes to the music.
codebooks: [{kind: mask-net, cues: [level, stereo, phases, repetition]}]
