# Van der Pol's oscillator.
axes: {t: data}
solution: {x: [t], v: [t]}
equations:
  - x_t = P(x, v)
  - v_t = Q(x, v)
conditions:
  - x = data at t = min
  - v = data at t = min
benchmark:
  name: van_der_pol
  solver: system
  grid: [400]
  duration: 20
  n_train: 1
  n_test: 3
  start: {x: [0.2, 1], v: [-1, 1]}
  truth:
    P: v
    Q: 1.5*(1 - x**2)*v - x
