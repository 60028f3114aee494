# Step through time, with error control.
defaults: [auto, _self_]
scheme: stepping
