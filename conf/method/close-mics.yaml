needs: a microphone close to each talker or player
good_for: taking the others' bleed out of each track
stft: {length_ms: 256}
layers:
  - {layer: wpe}
  - {layer: loudest}
  - layer: fusion
    windows: [1, 2]
    members:
      - {layer: fastmnmf, rank: 32, iterations: 15, shared_gains: false}
  - {layer: leaks}
