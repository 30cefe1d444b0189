codebooks: [{kind: gmm-discriminant}]
