"""Hydra configs, installed as `torchsep.conf`."""
