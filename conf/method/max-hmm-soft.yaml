needs: log-gmm models
good_for: the best from log-gmm models; the mean of the binary masks over states
layers:
  - {layer: max-hmm, estimator: mmse, temperature: 8}
