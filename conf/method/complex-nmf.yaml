needs: nmf models
good_for: comparison; NMF with a phase for each component
layers: [complex-nmf]
