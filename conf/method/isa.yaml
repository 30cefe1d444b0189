needs: any audio
good_for: comparison; Casey and Westner's independent subspaces, with no model
stft: {window: hann, length_ms: 64}
layers: [isa]
