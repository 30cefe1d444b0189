needs: nmf models
good_for: comparison; NMF weighted by loudness
layers: [nmf-loudness]
