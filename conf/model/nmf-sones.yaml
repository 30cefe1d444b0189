codebooks: [{kind: nmf-sones}]
