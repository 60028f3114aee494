# A chemostat with Monod's saturating uptake: the substrate and the biomass.
axes: {t: data}
solution: {s: [t], b: [t]}
equations:
  - s_t = P(s, b)
  - b_t = Q(s, b)
conditions:
  - s = data at t = min
  - b = data at t = min
benchmark:
  name: chemostat
  solver: system
  grid: [400]
  duration: 20
  n_train: 1
  n_test: 3
  start: {s: [2, 4], b: [0.05, 0.3]}
  truth:
    P: 0.3*(4 - s) - 2*s*b/(1 + s)
    Q: s*b/(1 + s) - 0.3*b
