title: "Rapaport 2011, Table 4.4: nmf by codebook size"
task: codebooks
mixtures: 10
setup: {model: nmf}
conditions:
  kind: [piano, drums]
  states: [4, 8, 16, 32, 64]
rows:
  nmf:
claims:
  - {says: "For nmf, 16 states beat 4", row: nmf, where: {states: 16}, but: {states: 4}}
  - {says: "For nmf, 16 states beat 64", row: nmf, where: {states: 16}, but: {states: 64}}
