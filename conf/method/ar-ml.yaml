needs: ar models
good_for: sources whose spectral envelopes differ; the likeliest pair
layers:
  - {layer: scaled, estimator: map}
