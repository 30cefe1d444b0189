needs: ar models
good_for: comparison; the mean of the AR parameters
layers:
  - {layer: scaled, estimator: parameters}
