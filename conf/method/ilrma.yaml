needs: a microphone for each source
good_for: talkers or players; AuxIVA with an NMF of each source
stft: {length_ms: 256, overlap: 0.75}
layers: [ilrma]
