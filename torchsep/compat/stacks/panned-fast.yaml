# As released in de2948c. It is never edited.
stft: {window: sine, length_ms: 128, overlap: 0.5}
layers:
- {layer: lgm, neighbourhood: null, iterations: 10}
- {layer: presence, threshold: 0.05, seconds: 2.0}
- layer: fusion
  members:
  - {layer: mnmf, rank: 8, iterations: 12, start: magnitude, start_iterations: 8, emphasis: 0.2}
  - {layer: mnmf, rank: 16, iterations: 8, start: magnitude, start_iterations: 15, emphasis: 0.2}
  windows: [0.35, 1.4]
  overlap: null
  consistency: 4
- {layer: presence, threshold: 0.05, seconds: 2.0}
- layer: fusion
  members:
  - {layer: mnmf, rank: 32, iterations: 6, start: magnitude, start_iterations: 20, emphasis: 0.2}
  - {layer: mnmf, rank: 16, iterations: 8, start: power, start_iterations: 10, emphasis: 0.2}
  windows: [0.25, 0.7, 2]
  overlap: null
  consistency: 8
