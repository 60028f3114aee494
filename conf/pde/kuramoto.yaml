axes: {x: [0, 64], t: data}
solution: {u: [x, t]}
equations:
  - u_t = P(u, u_x, u_xx, u_xxx, u_xxxx)
conditions:
  - periodic in x
  - u = data at t = min
benchmark:
  name: kuramoto
  solver: kuramoto
  parameters: {viscosity: 1.0}
  grid: [256, 151]
  duration: 60.0
  test_duration: 20.0
  n_train: 1
  n_test: 1
  truth:
    P: -u*u_x - u_xx - u_xxxx
