needs: stereo or more; --sources or --mixing
good_for: chords
layers: [lgm, mnmf, nmf]
