needs: gsmm, gmm or ar models
good_for: sources at any levels; the likeliest pair of states
layers:
  - {layer: scaled, estimator: map}
