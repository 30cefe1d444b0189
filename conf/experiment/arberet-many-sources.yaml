title: "Beyond Arberet 2012: more sources and states than global EM can take"
task: panned
mixtures: 10
setup: {kind: poly}
conditions:
  sources: [6, 8, 12]
rows:
  doing nothing: {method: auto, untouched: true}
  decoupled: {method: lgm-gmm}
  likelihood: {method: lgm-gmm, overrides: [gmm.evidence=likelihood]}
  cyclic: {method: lgm-cyclic-gmm}
  cyclic, 32 states: {method: lgm-cyclic-gmm, overrides: [cyclic-gmm.states=32]}
  cyclic GSMM: {method: lgm-cyclic-gsmm}
  panned:
  panned-many:
claims:
  - {says: "Cyclic EM beats decoupled EM, on 6 to 12 sources", row: cyclic, against: decoupled}
  - {says: "It beats decoupled EM on the likelihood", row: cyclic, against: likelihood}
  - {says: "It gains from 32 states", row: "cyclic, 32 states", against: cyclic}
  - {says: "A cyclic start helps the method panned", row: panned-many, against: panned}
