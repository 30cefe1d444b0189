needs: a panned mix, or --mixing
good_for: "comparing starts: lgm-mnmf-gmm, begun from DUET"
layers: [duet, mnmf, gmm]
