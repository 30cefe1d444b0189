title: "The default method on panned mixes"
task: scenes
mixtures: 10
conditions:
  kind: [drums, mono, poly, speech]
  sources: [3, 4]
rows:
  lgm-gsmm-gsmm, mixing given: {method: lgm-gsmm-gsmm, given: mixing}
  lgm-mnmf, mixing given: {method: lgm-mnmf, given: mixing}
  lgm-mnmf-gsmm, mixing given: {method: lgm-mnmf-gsmm, given: mixing}
  auto, mixing given: {method: auto, given: mixing}
  auto:
  auto, counting: {method: auto, given: nothing}
claims:
  - {says: "Blind, auto beats the paper's best stack with the mixing given", row: auto, against: "lgm-mnmf-gsmm, mixing given"}
  - {says: A GSMM layer adds to MNMF on speech, row: "lgm-mnmf-gsmm, mixing given", against: "lgm-mnmf, mixing given", where: {kind: speech}}
