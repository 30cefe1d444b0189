title: "Rapaport 2011, Table 4.6: frequency weights, speech and drums"
task: codebooks
mixtures: 10
setup: {model: gsmm}
conditions:
  kind: [drums]
rows:
  gsmm-map:
  gsmm-freq:
  gsmm-freq, lower thresholds: {method: gsmm-freq, overrides: ["scaled.thresholds=[0,0.001]"]}
  gsmm-freq, mean rule: {method: gsmm-freq, overrides: [scaled.weighting=mean]}
  gsmm-freq, learned: {method: gsmm-freq, overrides: [scaled.weighting=learned]}
claims:
  - {says: "Frequency weights help, with drums", row: gsmm-freq, against: gsmm-map}
