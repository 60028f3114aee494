# Van der Pol's oscillator under a random force.
axes: {t: data}
solution: {x: [t], v: [t]}
equations:
  - x_t = P(x, v)
  - v_t = Q(x, v)
process_noise: {v: constant}
conditions:
  - x = data at t = min
  - v = data at t = min
benchmark:
  name: disturbed_van_der_pol
  solver: system
  grid: [2000]
  duration: 200
  test_duration: 20
  n_train: 1
  n_test: 10
  start: {x: [0.2, 1], v: [-1, 1]}
  process_noise: {v: 0.3}
  truth:
    P: v
    Q: (1 - x**2)*v - x
