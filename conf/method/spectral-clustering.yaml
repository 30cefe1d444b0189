needs: talkers of different pitch
good_for: comparison; Bach and Jordan's clustering by auditory cues, with no model
stft: {window: hann, length_ms: 64, overlap: 0.75}
layers: [spectral-clustering]
