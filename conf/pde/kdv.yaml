axes: {x: [0, 40], t: data}
solution: {u: [x, t]}
equations:
  - u_t = P(u, u_x, u_xx, u_xxx, u_xxxx)
conditions:
  - periodic in x
  - u = data at t = min
benchmark:
  name: kdv
  solver: kdv
  parameters: {speed: 6.0}
  grid: [256, 101]
  duration: 4.0
  test_duration: 2.0
  n_train: 1
  n_test: 1
  truth:
    P: -6*u*u_x - u_xxx
