needs: sources in different octaves
good_for: comparison; Mijovic's empirical modes and ICA, with no model
stft: {window: hann, length_ms: 64}
layers: [emd-ica]
