needs: two or more microphones
good_for: talkers or players in a room; the best quality on two microphones
stft: {overlap: 0.75}
layers:
  - {layer: wpe, iterations: 2}
  - {layer: ild-ipd, iterations: 0, against_noise: true, attempts: 4}
  - {layer: noise, unless_estimates: true}
  - layer: fusion
    windows: [1, 4]
    overlap: 0.5
    members:
      - {layer: full-rank, rank: 32, iterations: 8}
  - {layer: presence, threshold: 0.15}
  - layer: fusion
    windows: [0.5, 1, 2]
    overlap: 0.5
    members:
      - {layer: full-rank, rank: 32, iterations: 8}
  - {layer: presence, threshold: 0.15}
  # It is off, since the sources may be instruments.
  - {layer: postfilter, share: 0}
