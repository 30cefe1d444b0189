title: "Arberet 2012, Table 4: convolutive mixtures"
task: convolutive
setup: {rt60: 0.13, spacing: 1.0}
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
  lgm-gsmm-gsmm:
  duet-mnmf:
  duet-mnmf-gmm:
  duet-mnmf-gsmm:
  duet-mnmf-gsmm-gsmm:
  lgm-mnmf:
  lgm-mnmf-gmm:
  lgm-mnmf-gsmm:
  lgm-mnmf-gsmm-gsmm:
