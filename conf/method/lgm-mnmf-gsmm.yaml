needs: a panned mix, or --mixing
good_for: music in general; the paper's best stack on panned mixtures
layers: [lgm, mnmf, gsmm]
