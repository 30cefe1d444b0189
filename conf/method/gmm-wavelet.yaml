needs: gmm-wavelet models
good_for: comparison; GMMs of Bark-scaled wavelet packets
layers: [gmm-wavelet]
