needs: gsmm, gmm or ar models
good_for: sources at any levels
layers:
  - scaled
