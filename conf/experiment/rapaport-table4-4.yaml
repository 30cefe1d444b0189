title: "Rapaport 2011, Table 4.4: nmf by codebook size"
task: codebooks
mixtures: 10
setup: {model: nmf}
conditions:
  kind: [piano, drums]
  states: [4, 8, 16, 32, 64]
rows:
  nmf:
