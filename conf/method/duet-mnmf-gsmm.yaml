needs: a panned mix, or --mixing
good_for: "comparing starts: lgm-mnmf-gsmm, begun from DUET"
layers: [duet, mnmf, gsmm]
