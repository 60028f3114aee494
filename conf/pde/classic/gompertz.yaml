# Gompertz's growth.
axes: {t: data}
solution: {n: [t]}
equations:
  - n_t = P(n)
conditions:
  - n = data at t = min
benchmark:
  name: gompertz
  solver: system
  grid: [400]
  duration: 10
  n_train: 1
  n_test: 3
  start: {n: [0.3, 1]}
  truth:
    P: -0.6*n*log(n/5)
