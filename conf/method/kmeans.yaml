needs: two or more microphones
good_for: El Chami's baseline, with binary masks
stft: {window: hann, overlap: 0.75}
layers: [kmeans]
