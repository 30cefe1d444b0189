codebooks: [{kind: dct}]
