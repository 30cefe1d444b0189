title: "Rapaport 2011, Table 4.1: speech and piano"
task: codebooks
mixtures: 10
conditions:
  kind: [piano]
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
  - {says: "GSMM beats GMM, with piano", row: gsmm-map, against: gmm-map}
  - {says: "GSMM beats NMF, with piano", row: gsmm-map, against: nmf}
  - {says: "NMF beats GMM, with piano", row: nmf, against: gmm-map}
  - {says: "GSMM beats AR, with piano", row: gsmm-map, against: ar-ml}
  - {says: "MAP and MMSE are within 0.5 dB, with piano", row: gsmm-map, against: gsmm-mmse, within: 0.5}
