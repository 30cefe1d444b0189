title: "Arberet 2012, Table 2: global and decoupled EM"
task: panned
mixtures: 20
conditions:
  kind: [drums, mono, poly]
rows:
  lgm-global-gmm:
  lgm-global-gmm, soft: {method: lgm-global-gmm, overrides: [global-gmm.estimator=soft]}
  lgm-gmm:
claims:
  - {says: Decoupled and global EM are within 1 dB, row: lgm-gmm, against: lgm-global-gmm, within: 1}
  - {says: The soft and hard estimators are within 0.2 dB, row: "lgm-global-gmm, soft", against: lgm-global-gmm, within: 0.2}
