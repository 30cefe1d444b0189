needs: stereo or more; --mixing with per-frequency responses
good_for: rooms whose responses are known
# The stack of `panned` under one window: the responses hold for that window only.
layers:
  - {layer: lgm, iterations: 10}
  - layer: fusion
    windows: [1]
    members:
      - {layer: mnmf, rank: 8, start: magnitude, start_iterations: 8, iterations: 12, emphasis: 0.2}
      - {layer: mnmf, rank: 16, start: magnitude, start_iterations: 15, iterations: 8, emphasis: 0.2}
  - layer: fusion
    windows: [1]
    members:
      - {layer: mnmf, rank: 32, start: magnitude, start_iterations: 20, iterations: 6, emphasis: 0.2}
      - {layer: mnmf, rank: 16, start: power, start_iterations: 10, iterations: 8, emphasis: 0.2}
