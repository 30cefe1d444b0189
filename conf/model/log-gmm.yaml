codebooks: [{kind: log-gmm}]
