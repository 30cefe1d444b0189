needs: a panned mix, or --mixing
good_for: chords and speech, quickly
layers: [lgm, nmf]
