needs: a panned mix or --mixing, and a model of each source
good_for: stems that are named after their models
layers:
  - lgm
  - priors
