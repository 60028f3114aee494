# @package _global_
# The paper's grid for the FNO, one job for each candidate, on the `pde` given. This needs a cluster.
# Choose among the jobs by held_out_error, never by their test error.
defaults:
  - override /baseline: fno
  - override /hydra/env: ${experiment}  # brings in hydra/requests, which says why it goes this way
baseline:
  budget: paper
figures: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      baseline.width: 64,128,256
      baseline.activation: gelu,tanh,relu
      baseline.learning_rate: 1e-3,1e-4,1e-5
