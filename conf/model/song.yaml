# For the voice methods: one model of the voice and one of the music.
codebooks:
  - {kind: gmm, states: 32, iterations: 50, floor: 0.01, stft: {length_ms: 93}}  # Ozerov 2007
  - {kind: gmm, states: 128, iterations: 15, floor: 0.03, stft: {window: hann, length_ms: 64}}
