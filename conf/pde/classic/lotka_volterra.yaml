# Lotka and Volterra's prey and predators.
axes: {t: data}
solution: {x: [t], y: [t]}
equations:
  - x_t = P(x, y)
  - y_t = Q(x, y)
conditions:
  - x = data at t = min
  - y = data at t = min
benchmark:
  name: lotka_volterra
  solver: system
  grid: [400]
  duration: 20
  n_train: 1
  n_test: 3
  start: {x: [5, 9], y: [1, 2]}
  truth:
    P: 1.1*x - 0.4*x*y
    Q: 0.1*x*y - 0.5*y
