# @package _global_
# The paper's three learners on its three equations, with 10 and 20 pairs and five seeds.
# means.md then has the rows ARD, Polynomial and SINDy of results/. Add data.noise=0.1 data.n_train=20 for the noisy ones.
# hydra/cases/ has the one setting that differs between the equations.
protocol: paper
figures: false
skip: [pde=darcy learner=sindy]  # The paper has no dictionary for Darcy's coefficient.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      pde: pendulum,diffusion,darcy
      learner: ard,poly,sindy
      data.n_train: 10,20
      seed: 0,1,2,3,4
