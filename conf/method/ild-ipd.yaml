needs: two or more microphones
good_for: talkers in a room, fast; El Chami's EM with soft masks
stft: {window: hann, overlap: 0.75}
layers: [ild-ipd]
