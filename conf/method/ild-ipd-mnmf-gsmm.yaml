needs: two or more microphones
good_for: rooms; Arberet's stack on the positions that El Chami's EM finds
stft: {window: hann, overlap: 0.75}
layers: [ild-ipd, mnmf, gsmm]
