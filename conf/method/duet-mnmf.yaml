needs: stereo or more; --sources or --mixing
good_for: "comparing starts: lgm-mnmf, begun from DUET"
layers: [duet, mnmf]
