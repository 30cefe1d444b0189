title: "Rapaport 2011, Table 4.2: speech and drums"
task: codebooks
mixtures: 10
conditions:
  kind: [drums]
rows:
  gmm-map: {model: gmm}
  gmm-mmse: {model: gmm}
  gsmm-map: {model: gsmm}
  gsmm-mmse: {model: gsmm}
  ar-ml: {model: ar}
  ar-mmse1: {model: ar}
  ar-mmse2: {model: ar}
  nmf: {model: nmf}
claims:
  - {says: "GSMM beats GMM, with drums", row: gsmm-map, against: gmm-map}
  - {says: "GSMM beats NMF, with drums", row: gsmm-map, against: nmf}
  - {says: "NMF beats GMM, with drums", row: nmf, against: gmm-map}
  - {says: "GSMM beats AR, with drums", row: gsmm-map, against: ar-ml}
  - {says: "MAP and MMSE are within 0.5 dB, with drums", row: gsmm-map, against: gsmm-mmse, within: 0.5}
