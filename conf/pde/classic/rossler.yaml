# Rössler's chaotic flow.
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
  name: rossler
  solver: system
  grid: [400]
  duration: 40
  test_duration: 20
  n_train: 1
  n_test: 3
  start: {x: [4, 8], y: [-4, 4], z: [0, 1]}
  truth:
    P: -y - z
    Q: x + 0.2*y
    R: 0.2 + z*(x - 5.7)
