needs: a panned mix, or --mixing
good_for: chords; a second pass over lgm-nmf
layers: [lgm, nmf, nmf]
