title: "Rapaport 2011, chapter 2: the systems of its survey, beside those of its experiments"
task: codebooks
mixtures: 10
conditions:
  kind: [piano, drums]
rows:
  gmm-mmse: {model: gmm}
  gsmm-mmse: {model: gsmm}
  nmf: {model: nmf}
  max-hmm: {model: log-gmm}
  max-hmm-soft: {model: log-gmm}
  ica-bases: {model: ica}
  isa:
  gmm-windows: {model: gmm-windows}
  gmm-wavelet: {model: gmm-wavelet}
  nmf-loudness: {model: nmf}
  complex-nmf: {model: nmf}
  auto: {model: auto}
claims:
  - {says: Soft masks beat Roweis's binary ones, row: max-hmm-soft, against: max-hmm}
  - {says: Several windows beat one, row: gmm-windows, against: gmm-mmse}
  - {says: Wavelet packets are within 1 dB of the STFT, row: gmm-wavelet, against: gmm-mmse, within: 1}
  - {says: Weighting by loudness helps NMF, row: nmf-loudness, against: nmf}
  - {says: Phases help NMF, row: complex-nmf, against: nmf}
