defaults:
  - _self_
  - pde: darcy
  - data: generated
  - smoother: gaussian
  - learner: auto
  - solver: auto
  - baseline: null
  - experiment: null
  - optional hydra/cases: ${experiment}_${pde}  # what an experiment changes for one equation
  - override hydra/help: kpde
  - override hydra/job_logging: none

refine: null  # true or false; null is on for learner=auto and off for the others
protocol: kpde  # paper: the paper's three steps; as_written: those without kpde's trial solves
budget: null  # seconds for the fit, after which the best model so far is kept
model: null  # a saved model.npz, which runs in place of a fit
seed: 0  # of generated data and of networks
figures: true
out: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
store: outputs/jobs  # where sweeps keep finished jobs, so as not to redo them
skip: []  # jobs that a sweep leaves out, each given by its overrides, as in ["pde=darcy learner=sindy"]

# The runner makes the folders itself, and fills them only when a job has succeeded.
hydra:
  job: {name: kpde}
  output_subdir: null
  hydra_logging:
    loggers:
      jax: {level: WARNING}  # or it reports each accelerator that is absent
      matplotlib: {level: WARNING}  # or it reports its cache of fonts
  run: {dir: .}
  sweep:
    dir: ${out}
    subdir: .
  callbacks:
    plan: {_target_: kpde.runner.sweep.Planner}
