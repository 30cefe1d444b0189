needs: gmm models
good_for: comparison; the likeliest pair of states
layers:
  - {layer: factorial, estimator: map}
