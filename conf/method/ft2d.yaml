needs: a song
good_for: comparison; the voice is what the peaks of a 2-D Fourier transform leave (Seetharaman 2017)
stft: {window: hann, length_ms: 128, overlap: 0.75}
layers: [ft2d]
