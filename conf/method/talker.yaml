needs: two or more microphones
good_for: one talker, who gets a stem without the steady noise
stft: {length_ms: 128}
layers:
  - {layer: wpe}
  - {layer: guided}
  - {layer: noise, stem: true}
  - {layer: fastmnmf, rank: 32, iterations: 6, start_iterations: 8, shared_gains: false}
  - {layer: turns}
