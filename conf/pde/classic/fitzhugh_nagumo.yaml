# FitzHugh and Nagumo's neuron.
axes: {t: data}
solution: {v: [t], w: [t]}
equations:
  - v_t = P(v, w)
  - w_t = Q(v, w)
conditions:
  - v = data at t = min
  - w = data at t = min
benchmark:
  name: fitzhugh_nagumo
  solver: system
  grid: [400]
  duration: 80
  n_train: 1
  n_test: 3
  start: {v: [-1, 1], w: [-0.5, 0.5]}
  truth:
    P: v - v**3/3 - w + 0.5
    Q: 0.08*v - 0.064*w + 0.056
