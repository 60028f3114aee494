# The Brusselator, a chemical oscillator.
axes: {t: data}
solution: {x: [t], y: [t]}
equations:
  - x_t = P(x, y)
  - y_t = Q(x, y)
conditions:
  - x = data at t = min
  - y = data at t = min
benchmark:
  name: brusselator
  solver: system
  grid: [400]
  duration: 20
  n_train: 1
  n_test: 3
  start: {x: [0.5, 1.5], y: [0.5, 1.5]}
  truth:
    P: 1 - 3.5*x + x**2*y
    Q: 2.5*x - x**2*y
