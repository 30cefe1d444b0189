needs: a panned mix, or --mixing
good_for: the paper's best stack on convolutive mixtures
layers: [lgm, mnmf, gsmm, gsmm]
