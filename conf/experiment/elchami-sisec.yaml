title: "El Chami 2009, Table 1 on one of its own mixtures: three players and no drums"
task: sisec
mixtures: 10
rows:
  the paper's EM:
    method: ild-ipd
    overrides: [ild-ipd.guided_iterations=0, ild-ipd.emphasis=0, ild-ipd.restarts=1, ild-ipd.iterations=30]
  kmeans:
  ild-ipd:
  auto:
  the paper's EM, oracle alignment:
    method: ild-ipd
    overrides: [ild-ipd.guided_iterations=0, ild-ipd.emphasis=0, ild-ipd.restarts=1, ild-ipd.iterations=30, ild-ipd.alignment=oracle]
  kmeans, oracle alignment: {method: kmeans, overrides: [kmeans.alignment=oracle]}
