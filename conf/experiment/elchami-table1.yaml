title: "El Chami 2009, Table 1: blind separation in a room"
task: blind
mixtures: 2
setup: {rt60: 0.25, spacing: 0.05}
conditions:
  kind: [men, women, nodrums, drums]
rows:
  the paper's EM:
    method: ild-ipd
    overrides: [ild-ipd.guided_iterations=0, ild-ipd.emphasis=0, ild-ipd.restarts=1, ild-ipd.iterations=30]
  kmeans:
  ild-ipd:
