title: "Rapaport 2011, chapter 2: the systems of its survey, beside those of its experiments"
task: survey
mixtures: 20
conditions:
  kind: [piano, drums, duo, registers, talkers, ear]
rows:
  untouched: {method: auto, untouched: true}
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
  harmonic-structures: {kinds: [duo]}
  spectral-clustering: {kinds: [talkers]}
  hrtf-bases: {model: auto, kinds: [ear], given: mixing}
  emd-ica: {kinds: [registers]}
  dct-priors: {model: dct}
  gmm-risk: {model: gmm}
  gmm-discriminant: {model: gmm-discriminant}
  nmf-mel: {model: nmf-mel}
  nmf-regression: {model: nmf-regression}
  nmf-sones: {model: nmf-sones}
  auto: {model: auto}
claims:
  - {says: Soft masks beat Roweis's binary ones, row: max-hmm-soft, against: max-hmm}
  - {says: Several windows beat one, row: gmm-windows, against: gmm-mmse}
  - {says: Wavelet packets are within 1 dB of the STFT, row: gmm-wavelet, against: gmm-mmse, within: 1}
  - {says: Weighting by loudness helps NMF, row: nmf-loudness, against: nmf}
  - {says: Phases help NMF, row: complex-nmf, against: nmf}
  - {says: harmonic-structures beats doing nothing, row: harmonic-structures, against: untouched}
  - {says: spectral-clustering beats doing nothing, row: spectral-clustering, against: untouched}
  - {says: hrtf-bases beats doing nothing, row: hrtf-bases, against: untouched}
  - {says: emd-ica beats doing nothing, row: emd-ica, against: untouched}
  - {says: dct-priors beats doing nothing, row: dct-priors, against: untouched}
  - {says: gmm-risk beats doing nothing, row: gmm-risk, against: untouched}
  - {says: gmm-discriminant beats doing nothing, row: gmm-discriminant, against: untouched}
  - {says: nmf-mel beats doing nothing, row: nmf-mel, against: untouched}
  - {says: nmf-regression beats doing nothing, row: nmf-regression, against: untouched}
  - {says: nmf-sones beats doing nothing, row: nmf-sones, against: untouched}
