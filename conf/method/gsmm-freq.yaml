needs: gsmm, gmm or ar models
good_for: comparison; gsmm-map with more weight on loud bins
layers:
  - {layer: scaled, estimator: map, weighting: linear}
