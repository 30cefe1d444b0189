codebooks: [{kind: ar}]
