# `torchsep experiment`. A null leaves the experiment's own value.
defaults:
  - _self_
  - experiment: ???
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

file: null      # `experiment=FILE.yaml`: an experiment of your own
stack: null     # `method=`: a method or stack file in place of the rows. Hydra keeps that key for a group.
methods: null   # or a list of them
mixtures: null  # per condition
seconds: null   # of each mixture; songs are taken whole
seed: 0
device: auto
set: {}         # settings such as gsmm.states and model.states are gathered here

hydra:
  sweep:
    dir: ${oc.env:TORCHSEP_SWEEPS}/${now:%Y-%m-%d_%H-%M-%S}
