title: "Rapaport 2011, Table 4.3: gsmm-map by codebook size"
task: codebooks
mixtures: 10
setup: {model: gsmm}
conditions:
  kind: [piano, drums]
  states: [4, 8, 16, 32, 64]
rows:
  gsmm-map:
claims:
  - {says: "For gsmm-map, 16 states beat 4", row: gsmm-map, where: {states: 16}, but: {states: 4}}
  - {says: "For gsmm-map, 16 states beat 64", row: gsmm-map, where: {states: 16}, but: {states: 64}}
