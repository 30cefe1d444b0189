needs: two or more microphones
good_for: people who take turns to speak; it also says who spoke when
stft: {length_ms: 256}
layers:
  - {layer: wpe, iterations: 2, delay: 3}
  - {layer: guided}
  - {layer: noise}
  - {layer: fastmnmf, rank: 32, iterations: 6, start_iterations: 8, shared_gains: false}
  - {layer: postfilter, share: 0}
  - {layer: turns}
