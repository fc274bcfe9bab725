# @package _global_
# A sweep on this computer's cores: python train.py -m launcher=local ...
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: -1
