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
