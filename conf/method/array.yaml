needs: three or more microphones
good_for: rooms heard by an array; a lighter form of room, which takes long on many channels
stft: {overlap: 0.75}
layers:
  - {layer: ild-ipd, iterations: 0}
  - layer: fusion
    windows: [1]
    overlap: 0.5
    members:
      - {layer: full-rank, iterations: 8}
