needs: a panned mix, or --mixing
good_for: short studio mixes of five or more panned sources
layers:
  - {layer: lgm, iterations: 10}
  # Among many sources the local model errs too often to start from. The rest is `panned`.
  - cyclic-gsmm
  - presence
  - layer: fusion
    windows: [0.25, 0.5, 1, 2]
    consistency: 4
    members:
      - {layer: mnmf, rank: 8, start: magnitude, start_iterations: 8, iterations: 12, emphasis: 0.2}
      - {layer: mnmf, rank: 16, start: magnitude, start_iterations: 15, iterations: 8, emphasis: 0.2}
  - presence
  - layer: fusion
    windows: [0.25, 0.5, 1, 2]
    consistency: 8
    members:
      - {layer: mnmf, rank: 32, start: magnitude, start_iterations: 20, iterations: 6, emphasis: 0.2}
      - {layer: mnmf, rank: 16, start: power, start_iterations: 10, iterations: 8, emphasis: 0.2}
