needs: a song
good_for: comparison; the voice is sparse and the music of low rank (Huang 2012)
stft: {window: hann, length_ms: 64, overlap: 0.75}
layers: [rpca]
