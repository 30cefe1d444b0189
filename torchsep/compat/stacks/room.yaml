# As released in de2948c. It is never edited.
stft: {window: sine, length_ms: 128, overlap: 0.75}
layers:
- layer: ild-ipd
  alignment: combined
  restarts: 3
  spread: true
  against_noise: true
  before:
  - {layer: wpe, taps: null, delay: 2, iterations: 2, stem: false}
  after:
  - {layer: noise, stem: false}
  start_iterations: 10
  guided_iterations: 20
  iterations: 0
  newton: true
  tolerance: 1.0e-06
  emphasis: 0.2
  attempts: 4
- layer: fusion
  members:
  - {layer: full-rank, rank: 32, iterations: 8, start: magnitude, start_iterations: 15, emphasis: 0.2, follow: true}
  windows: [1, 4]
  overlap: 0.5
  consistency: 0
- {layer: presence, threshold: 0.15, seconds: 2.0}
- layer: fusion
  members:
  - {layer: full-rank, rank: 32, iterations: 8, start: magnitude, start_iterations: 15, emphasis: 0.2, follow: true}
  windows: [0.5, 1, 2]
  overlap: 0.5
  consistency: 0
- {layer: presence, threshold: 0.15, seconds: 2.0}
