needs: stereo or more; --sources or --mixing
good_for: solo instruments and drums
layers: [lgm, gsmm, gmm]
