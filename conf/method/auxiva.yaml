needs: a microphone for each source
good_for: the fastest way to separate talkers; independent vector analysis
stft: {length_ms: 256, overlap: 0.75}
layers: [auxiva]
