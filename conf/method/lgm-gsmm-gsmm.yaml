needs: a panned mix, or --mixing
good_for: solo instruments; the paper's best stack without MNMF
layers: [lgm, gsmm, gsmm]
