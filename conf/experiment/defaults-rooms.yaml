title: "The default method on two microphones in measured rooms"
task: measured
mixtures: 12
conditions:
  sources: [2, 3, 4]
rows:
  kmeans:
  ild-ipd:
  ild-ipd-mnmf-gsmm:
  full-rank:
  auto:
  auto, counting: {method: auto, given: nothing}
claims:
  - {says: "On two microphones, auto beats full-rank", row: auto, against: full-rank}
