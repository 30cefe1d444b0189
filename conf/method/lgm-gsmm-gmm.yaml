needs: a panned mix, or --mixing
good_for: solo instruments and drums
layers: [lgm, gsmm, gmm]
