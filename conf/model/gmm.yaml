codebooks: [{kind: gmm}]
