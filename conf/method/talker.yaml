needs: two or more microphones
good_for: one talker, with the steady noise in a stem of its own
stft: {length_ms: 128}
layers:
  - {layer: wpe}
  - {layer: guided}
  - {layer: noise, stem: true}
  - {layer: fastmnmf, rank: 32, iterations: 6, start_iterations: 8, shared_gains: false}
  - {layer: postfilter, share: 0}
  - {layer: turns}
