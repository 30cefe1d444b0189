title: "Rapaport 2011, Table 4.5: frequency weights, speech and piano"
task: codebooks
mixtures: 10
setup: {model: gsmm}
conditions:
  kind: [piano]
rows:
  gsmm-map:
  gsmm-freq:
  gsmm-freq, lower thresholds: {method: gsmm-freq, overrides: ["scaled.thresholds=[0,0.001]"]}
  gsmm-freq, mean rule: {method: gsmm-freq, overrides: [scaled.weighting=mean]}
  gsmm-freq, learned: {method: gsmm-freq, overrides: [scaled.weighting=learned]}
claims:
  - {says: "Frequency weights help, with piano", row: gsmm-freq, against: gsmm-map}
