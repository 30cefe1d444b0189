needs: two or more microphones
good_for: reverberant rooms, with any number of sources; ILRMA with full-rank covariances
stft: {length_ms: 256, overlap: 0.75}
layers: [fastmnmf]
