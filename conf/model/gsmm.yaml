codebooks: [{kind: gsmm}]
