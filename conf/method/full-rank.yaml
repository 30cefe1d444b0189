needs: two or more microphones
good_for: reverberant rooms; one full-rank model on top of ild-ipd
stft: {window: hann, overlap: 0.75}
layers: [{layer: ild-ipd, iterations: 0}, full-rank]
