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
