needs: auto models
good_for: one channel or more; the best quality with trained models
layers:
  - layer: ensemble
    shares: [2, 1]
    members:
      - {layer: bases, overlap: 0.75, iterations: 40, sharpness: 0.75}
      - {layer: factorial, overlap: 0.75, temperature: 8, rounds: 5}
    optional:
      - {layer: max-hmm, estimator: mmse, temperature: 8}
  - {layer: relearn, share: 0.6}
  - stereo
