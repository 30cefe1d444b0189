title: "Rapaport 2011, Table 4.1 in its own setting: one work on one piano, at levels that training did not match"
task: codebooks
mixtures: 10
setup: {kind: piano, matched: true}
conditions:
  louder: [-20, 0, 20]
rows:
  gmm-map: {model: gmm}
  gsmm-map: {model: gsmm}
  nmf: {model: nmf}
  gmm-map, no floor: {method: gmm-map, model: gmm, training: [model.floor=0]}
  gsmm-map, no floor: {method: gsmm-map, model: gsmm, training: [model.floor=0]}
claims:
  - {says: "GSMM beats GMM, on one piano", row: gsmm-map, against: gmm-map, where: {louder: 0}}
  - {says: "NMF beats GMM, on one piano", row: nmf, against: gmm-map, where: {louder: 0}}
  - {says: "GSMM beats GMM, if the piano was trained 20 dB softer", row: gsmm-map, against: gmm-map, where: {louder: -20}}
  - {says: "GSMM beats GMM, if the piano was trained 20 dB louder", row: gsmm-map, against: gmm-map, where: {louder: 20}}
  - {says: "NMF beats GMM, if the piano was trained 20 dB softer", row: nmf, against: gmm-map, where: {louder: -20}}
  - {says: "NMF beats GMM, if the piano was trained 20 dB louder", row: nmf, against: gmm-map, where: {louder: 20}}
