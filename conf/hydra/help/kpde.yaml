app_name: kpde
header: kpde learns a differential equation from one or a few runs of a system, then solves it.
footer: Add --cfg job to a command to see its settings without running it. --hydra-help lists Hydra's flags.
template: |
  ${hydra.help.header}

  Find an equation for a file, with nothing else given (`kpde` is short for `python -m kpde.run`):
    kpde pde=auto data=file data.train=counts.csv

  Run a benchmark on generated data:
    python -m kpde.run pde=darcy learner=ard
    python -m kpde.run pde=diffusion baseline=fno data.n_train=10 data.noise=0.1 seed=1

  Fit your own equation to your own files, then use the model again:
    python -m kpde.run pde=file pde.path=mine.yaml data=file data.train=a.csv data.test=b.csv out=fit
    python -m kpde.run model=fit/model.npz data=file data.test=c.csv out=more

  Sweep with -m and commas, and get a table and a figure of the jobs:
    python -m kpde.run -m pde=pendulum,diffusion learner=ard,poly,sindy data.n_train=10,20
    python -m kpde.run experiment=paper pde=pendulum
    python -m kpde.run -m seed=0,1,2,3 hydra/launcher=joblib

  The steps: `smoother` estimates derivatives, `learner` fits the equation to them, `refine`
  (on for learner=auto) adjusts it until its solutions match the data, and `solver` solves it.
  A `baseline` is PySINDy, or maps forcing straight to solution. It runs in the learner's place.
  After `budget` seconds, or on Ctrl-C, a fit keeps its best model so far.
  A hyperparameter left null is chosen from the training pairs.
  docs/examples/ has three worked examples, and docs/reference/command-line.md explains each setting.

  Choices, given as group=name, or for pde/classic and pde/known as in pde=classic/lorenz:
  $APP_CONFIG_GROUPS
  Settings, given as key=value or group.key=value:
  $CONFIG
  ${hydra.help.footer}
