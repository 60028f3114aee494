# Duffing's oscillator in a double well, with damping.
axes: {t: data}
solution: {x: [t], v: [t]}
equations:
  - x_t = P(x, v)
  - v_t = Q(x, v)
conditions:
  - x = data at t = min
  - v = data at t = min
benchmark:
  name: duffing
  solver: system
  grid: [400]
  duration: 20
  n_train: 1
  n_test: 3
  start: {x: [1.5, 2], v: [0, 1]}
  truth:
    P: v
    Q: x - x**3 - 0.2*v
