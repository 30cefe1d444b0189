needs: a panned mix, or --mixing
good_for: music in general; the paper's reference method
layers: [lgm, mnmf]
