needs: a panned mix, or --mixing
good_for: drums
layers: [lgm, nmf, gmm]
