needs: a stereo song
good_for: comparison; the voice is the centre of the stereo image
stft: {window: hann, length_ms: 64, overlap: 0.75}
layers: [centre]
