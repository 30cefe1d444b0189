title: "Arberet 2012, Table 3: instantaneous mixtures"
task: panned
mixtures: 20
baseline: duet
share: true
conditions:
  kind: [drums, mono, poly]
  sources: [3, 4, 5, 6]
rows:
  duet:
  lgm:
  lgm-gmm:
  lgm-gsmm:
  lgm-gmm-gmm:
  lgm-gsmm-gmm:
  lgm-gsmm-gsmm:
  lgm-nmf:
  lgm-nmf-nmf:
  lgm-nmf-gmm:
  lgm-mnmf:
  lgm-mnmf-gmm:
  lgm-mnmf-gsmm:
  lgm-mnmf-nmf:
claims:
  - {says: LGM beats DUET, row: lgm, against: duet}
  - {says: "A GSMM layer adds to LGM, on 3 or 4 sources", row: lgm-gsmm, against: lgm, where: {sources: [3, 4]}}
  - {says: "A GSMM layer adds to LGM, on 5 or 6 sources", row: lgm-gsmm, against: lgm, where: {sources: [5, 6]}}
  - {says: A second GSMM layer adds more, row: lgm-gsmm-gsmm, against: lgm-gsmm}
  - {says: MNMF beats two GSMM layers, row: lgm-mnmf, against: lgm-gsmm-gsmm}
  - {says: "A GSMM layer adds to MNMF, on drums", row: lgm-mnmf-gsmm, against: lgm-mnmf, where: {kind: drums}}
  - {says: "A GSMM layer adds to MNMF, on monophonic sources", row: lgm-mnmf-gsmm, against: lgm-mnmf, where: {kind: mono}}
  - {says: "A GSMM layer adds to MNMF, on polyphonic sources", row: lgm-mnmf-gsmm, against: lgm-mnmf, where: {kind: poly}}
