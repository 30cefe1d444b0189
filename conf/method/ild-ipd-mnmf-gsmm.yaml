needs: two or more microphones
good_for: rooms with little reverberation; Arberet's stack on El Chami's mixing vectors
stft: {window: hann, overlap: 0.75}
layers: [ild-ipd, mnmf, gsmm]
