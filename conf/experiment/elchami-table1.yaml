title: "El Chami 2009, Table 1: blind separation in a room"
task: blind
mixtures: 10
setup: {rt60: 0.25, spacing: 0.05}
conditions:
  kind: [men, women, nodrums, drums]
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
claims:
  - {says: The EM has a higher SDR than K-means on speech, row: "the paper's EM", against: kmeans, where: {kind: [men, women]}}
  - {says: K-means has the higher SDR on music, row: kmeans, against: "the paper's EM", where: {kind: [nodrums, drums]}}
  - {says: The EM has fewer artefacts, row: "the paper's EM", against: kmeans, measure: sar}
  - {says: K-means lets less interference through, row: kmeans, against: "the paper's EM", measure: sir}
  - {says: Oracle alignment adds to the EM on speech, row: "the paper's EM, oracle alignment", against: "the paper's EM", where: {kind: [men, women]}}
  - {says: Oracle alignment adds to the EM on music, row: "the paper's EM, oracle alignment", against: "the paper's EM", where: {kind: [nodrums, drums]}}
  - {says: "With oracle alignment, K-means has the higher SDR on music", row: "kmeans, oracle alignment", against: "the paper's EM, oracle alignment", where: {kind: [nodrums, drums]}}
  - {says: "With oracle alignment, K-means lets less interference through", row: "kmeans, oracle alignment", against: "the paper's EM, oracle alignment", measure: sir}
