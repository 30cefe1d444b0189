needs: a panned mix, or --mixing
good_for: chords
layers: [lgm, mnmf, nmf]
