title: "Arberet 2012, Table 3: instantaneous mixtures"
task: panned
mixtures: 20
baseline: duet
share: true
conditions:
  kind: [drums, mono, poly]
  sources: [3, 4, 5, 6]
rows:
  duet:
  lgm:
  lgm-gmm:
  lgm-gsmm:
  lgm-gmm-gmm:
  lgm-gsmm-gmm:
  lgm-gsmm-gsmm:
  lgm-nmf:
  lgm-nmf-nmf:
  lgm-nmf-gmm:
  lgm-mnmf:
  lgm-mnmf-gmm:
  lgm-mnmf-gsmm:
  lgm-mnmf-nmf:
