needs: a panned mix, or --mixing
good_for: studio mixes of music or speech; the best quality on panned sources
layers:
  - {layer: lgm, iterations: 10}
  - presence
  # Few components first: they cannot copy the local model's mistakes.
  - layer: fusion
    windows: [0.25, 0.5, 1, 2]
    consistency: 4
    members:
      - {layer: mnmf, rank: 8, start: magnitude, start_iterations: 8, iterations: 12, emphasis: 0.2}
      - {layer: mnmf, rank: 16, start: magnitude, start_iterations: 15, iterations: 8, emphasis: 0.2}
  - presence
  # Then enough of them for speech, from the cleaner estimate.
  - layer: fusion
    windows: [0.25, 0.5, 1, 2]
    consistency: 8
    members:
      - {layer: mnmf, rank: 32, start: magnitude, start_iterations: 20, iterations: 6, emphasis: 0.2}
      - {layer: mnmf, rank: 16, start: power, start_iterations: 10, iterations: 8, emphasis: 0.2}
