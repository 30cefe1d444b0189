needs: stereo or more; --sources or --mixing
good_for: "comparing starts: lgm-mnmf-gsmm-gsmm, begun from DUET"
layers: [duet, mnmf, gsmm, gsmm]
