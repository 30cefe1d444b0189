codebooks: [{kind: nmf-mel}]
