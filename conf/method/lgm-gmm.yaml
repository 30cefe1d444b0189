needs: a panned mix, or --mixing
good_for: music with repeated notes at steady levels
layers: [lgm, gmm]
