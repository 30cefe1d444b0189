codebooks: [{kind: ica}]
