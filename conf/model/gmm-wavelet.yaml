codebooks: [{kind: gmm-wavelet}]
