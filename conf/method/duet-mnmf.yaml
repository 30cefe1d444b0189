needs: a panned mix, or --mixing
good_for: "comparing starts: lgm-mnmf, begun from DUET"
layers: [duet, mnmf]
