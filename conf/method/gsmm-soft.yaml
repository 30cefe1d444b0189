needs: gsmm, gmm or ar models
good_for: the best from gsmm or ar models; averages over many pairs of states
layers:
  - {layer: scaled, overlap: 0.75, temperature: 10}
