needs: three or more microphones
good_for: talkers or players in a room; the best quality on an array
stft: {overlap: 0.75}
layers:
  - {layer: wpe, iterations: 2, window_ms: 96, size: 2}
  - {layer: ild-ipd, iterations: 0, against_noise: true, attempts: 4}
  - {layer: noise, unless_estimates: true}
  - layer: fusion
    windows: [1, 2, 4]
    overlap: 0.5
    members:
      - {layer: fastmnmf, rank: 16, iterations: 15, shared_gains: false}
  # It is off, since the sources may be instruments.
  - {layer: postfilter, share: 0}
