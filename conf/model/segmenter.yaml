codebooks: [{kind: segmenter, stft: {length_ms: 93}}]
