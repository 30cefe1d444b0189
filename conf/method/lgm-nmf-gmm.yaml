needs: stereo or more; --sources or --mixing
good_for: drums
layers: [lgm, nmf, gmm]
