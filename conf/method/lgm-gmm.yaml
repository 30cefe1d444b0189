needs: stereo or more; --sources or --mixing
good_for: music with repeated notes at steady levels
layers: [lgm, gmm]
