defaults:
  - optional /hydra/requests: ${hydra/launcher}
