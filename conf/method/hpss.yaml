needs: any audio
good_for: harmonic and percussive sound, by median filters (FitzGerald 2010)
stft: {window: hann, length_ms: 64, overlap: 0.75}
layers: [hpss]
