needs: a panned mix, or --mixing
good_for: steady notes; a second pass over lgm-gmm
layers: [lgm, gmm, gmm]
