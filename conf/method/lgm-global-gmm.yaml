needs: a stereo panned mix, or --mixing
good_for: comparison with lgm-gmm; exact EM over all joint states, slow from five sources
layers: [lgm, global-gmm]
