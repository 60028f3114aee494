# Lorenz's chaotic convection.
axes: {t: data}
solution: {x: [t], y: [t], z: [t]}
equations:
  - x_t = P(x, y, z)
  - y_t = Q(x, y, z)
  - z_t = R(x, y, z)
conditions:
  - x = data at t = min
  - y = data at t = min
  - z = data at t = min
benchmark:
  name: lorenz
  solver: system
  grid: [400]
  duration: 8
  test_duration: 2
  n_train: 1
  n_test: 3
  start: {x: [-10, 10], y: [-10, 10], z: [15, 30]}
  truth:
    P: 10*(y - x)
    Q: 28*x - y - x*z
    R: x*y - 8/3*z
