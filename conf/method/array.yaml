needs: three or more microphones
good_for: rooms heard by an array, where the masks are already sharp and each full-rank step is dear
stft: {overlap: 0.75}
layers:
  - {layer: ild-ipd, iterations: 0}
  - layer: fusion
    windows: [1]
    overlap: 0.5
    members:
      - {layer: full-rank, iterations: 4}
