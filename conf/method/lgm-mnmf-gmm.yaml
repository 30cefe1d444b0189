needs: a panned mix, or --mixing
good_for: music with steady notes
layers: [lgm, mnmf, gmm]
