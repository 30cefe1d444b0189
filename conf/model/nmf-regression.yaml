codebooks: [{kind: nmf-regression}]
