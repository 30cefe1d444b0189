title: "Arberet 2012, Figure 8: what a GSMM layer adds to MNMF, by how far that has converged"
task: panned
mixtures: 10
share: true
conditions:
  kind: [drums, mono, poly]
  sources: [3, 4]
rows:
  lgm-mnmf:
  lgm-mnmf-gsmm:
  lgm-mnmf-gsmm, 32 states: {method: lgm-mnmf-gsmm, overrides: [gsmm.states=32]}
  lgm-mnmf, 10 updates: {method: lgm-mnmf, overrides: [mnmf.iterations=10]}
  lgm-mnmf-gsmm, 10 updates: {method: lgm-mnmf-gsmm, overrides: [mnmf.iterations=10]}
claims:
  - {says: "After 300 MNMF updates, a GSMM layer adds on drums and polyphonic sources", row: lgm-mnmf-gsmm, against: lgm-mnmf, where: {kind: [drums, poly]}}
  - {says: "With 32 states in place of 8, it adds on them", row: "lgm-mnmf-gsmm, 32 states", against: lgm-mnmf, where: {kind: [drums, poly]}}
  - {says: "After 10 MNMF updates, it adds on them", row: "lgm-mnmf-gsmm, 10 updates", against: "lgm-mnmf, 10 updates", where: {kind: [drums, poly]}}
  - {says: "After 10 MNMF updates, it adds over all three kinds", row: "lgm-mnmf-gsmm, 10 updates", against: "lgm-mnmf, 10 updates"}
