needs: a song
good_for: comparison; the voice is what similar frames do not share (Rafii and Pardo 2012)
stft: {window: hann, length_ms: 128, overlap: 0.75}
layers: [repet-sim]
