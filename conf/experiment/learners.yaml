# @package _global_
# kpde's own versions of the kernel learners, and auto. For the paper's rows, see experiment=paper.
figures: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      pde: pendulum,diffusion,darcy
      learner: ard,poly,auto
      data.n_train: 10,20
