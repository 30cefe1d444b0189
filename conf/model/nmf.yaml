codebooks: [{kind: nmf}]
