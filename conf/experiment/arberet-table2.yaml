title: "Arberet 2012, Table 2: global and decoupled EM"
task: panned
mixtures: 20
conditions:
  kind: [drums, mono, poly]
rows:
  lgm-global-gmm:
  lgm-global-gmm, soft: {method: lgm-global-gmm, overrides: [global-gmm.estimator=soft]}
  lgm-gmm:
