needs: three or more microphones
good_for: talkers or players in a room; the best quality on an array
stft: {overlap: 0.75}
layers:
  - layer: ild-ipd
    before: [{layer: wpe, iterations: 2}]
    iterations: 0
    against_noise: true
    attempts: 4
    after: [noise]
  - layer: fusion
    windows: [1, 2, 4]
    overlap: 0.5
    members:
      - {layer: fastmnmf, rank: 32, iterations: 15, shared_gains: false}
