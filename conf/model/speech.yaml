# The network for speech in noise. It learns from a folder of speech and a folder of noise.
codebooks:
  - kind: mask-net
    stems: [voice, background]
    scenes: speech
    cues: [level, phases]
    compressed_share: 0.7
    stft: {length_ms: 32}
