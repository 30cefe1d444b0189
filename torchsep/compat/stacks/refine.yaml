# As released in de2948c. It is never edited.
stft: {window: sine, length_ms: 128, overlap: 0.5}
layers:
- {layer: bleed, iterations: 8}
- {layer: refilter, share: 0.5}
