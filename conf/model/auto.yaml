# Models of different kinds and windows err in different places, and the method `codebooks` averages them.
# Shifted copies of the audio stand in for the voices, keys and tunings that it lacks.
codebooks:
  - kind: nmf
    states: 128
    iterations: 50
    scale: magnitude
    sparsity: 5
    shifts: [-2.5, 0, 2.5]
    stft: {window: hann, length_ms: 128}
  - {kind: gmm, states: 64, iterations: 10, stft: {window: hann, length_ms: 32}}
  - {kind: log-gmm}
