needs: stereo or more; --sources or --mixing
good_for: music with steady notes
layers: [lgm, mnmf, gmm]
