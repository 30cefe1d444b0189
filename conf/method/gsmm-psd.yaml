needs: two gsmm, gmm or ar models
good_for: comparison; gsmm-map with a prior that pushes the spectra apart
layers:
  - {layer: scaled, estimator: map, distance: l2}
