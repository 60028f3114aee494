"""The states of an initial-value problem on a mesh in time, for the fit and for the marching solver."""
