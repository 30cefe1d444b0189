needs: instruments that each play one note at a time
good_for: comparison; Duan's average harmonic structures, with no model
stft: {window: hann, length_ms: 96, overlap: 0.75}
layers: [harmonic-structures]
