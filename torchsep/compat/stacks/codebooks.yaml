# As released in de2948c. It is never edited.
stft: {window: sine, length_ms: 128, overlap: 0.5}
layers:
- layer: ensemble
  members:
  - layer: bases
    codebook: 0
    overlap: 0.75
    weighting: none
    emphasis: 0.25
    thresholds: [0.1, 0.6]
    weights: [0.1, 2.0]
    iterations: 40
    sparsity: null
    continuity: 0.0
    sharpness: 0.75
  - {layer: factorial, codebook: 0, overlap: 0.75, estimator: mmse, temperature: 8, hmm: false, rounds: 5, filters: true,
    gains: true, exact_states: 65536, sweeps: 10}
  shares: [2, 1]
  optional:
  - {layer: max-hmm, codebook: 0, overlap: null, estimator: mmse, temperature: 8, hmm: true}
  optional_share: 1.0
- {layer: relearn, rank: 16, iterations: 20, share: 0.6}
- {layer: stereo, rounds: 2, iterations: 3, share: 1.0}
