title: "Rapaport 2011, Table 4.7: distant PSDs, speech and piano"
task: codebooks
mixtures: 10
setup: {model: gsmm}
conditions:
  kind: [piano]
rows:
  gsmm-map:
  gsmm-psd:
  gsmm-psd, weaker: {method: gsmm-psd, overrides: [scaled.gamma=1e-8]}
  gsmm-psd, IS distance: {method: gsmm-psd, overrides: [scaled.distance=is]}
claims:
  - {says: "The distant-PSD prior does not help, with piano", row: gsmm-map, against: gsmm-psd}
