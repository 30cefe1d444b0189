codebooks:
  - {kind: gmm, stft: {length_ms: 128}}
  - {kind: gmm, stft: {length_ms: 32}}
  - {kind: gmm, stft: {length_ms: 8}}
