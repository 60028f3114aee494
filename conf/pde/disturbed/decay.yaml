# A disturbed decay: the Ornstein–Uhlenbeck process.
axes: {t: data}
solution: {x: [t]}
equations:
  - x_t = P(x)
conditions:
  - x = data at t = min
benchmark:
  name: disturbed_decay
  solver: system
  grid: [2000]
  duration: 200
  test_duration: 10
  n_train: 1
  n_test: 10
  start: {x: [-1, 1]}
  process_noise: {x: 0.3}
  truth:
    P: -0.5*x
