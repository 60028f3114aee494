# A particle that hops between two wells.
axes: {t: data}
solution: {x: [t]}
equations:
  - x_t = P(x)
conditions:
  - x = data at t = min
benchmark:
  name: disturbed_double_well
  solver: system
  grid: [2000]
  duration: 200
  test_duration: 20
  n_train: 1
  n_test: 10
  start: {x: [-1, 1]}
  process_noise: {x: 0.6}
  truth:
    P: x - x**3
