# Collocation over the whole domain at once, also where the problem evolves.
defaults: [auto, _self_]
scheme: collocation
