# As released in de2948c. It is never edited.
stft: {window: sine, length_ms: 128, overlap: 0.5}
layers:
- layer: melody
  threshold: 4.7
  gate: false
  windows: [3]
  rank: 20
  iterations: 4
  start:
  - {layer: mask-net, overlap: 0.15}
  follow: estimate
  share: 0.5
- layer: song
  codebook: -1
  overlap: null
  estimator: mmse
  temperature: 15
  hmm: false
  rounds: 0
  filters: [true, false]
  gains: [true, false]
  exact_states: 65536
  sweeps: 10
  learn_from: estimate
  relevance: 0.0
  states: 32
  iterations: 5
  mute: true
  share: 0
  own_share: 0.2
- {layer: stereo, rounds: 1, iterations: 1, share: 0.5}
