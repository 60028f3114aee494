# Kermack and McKendrick's epidemic: the susceptible and the infected shares.
axes: {t: data}
solution: {s: [t], i: [t]}
equations:
  - s_t = P(s, i)
  - i_t = Q(s, i)
conditions:
  - s = data at t = min
  - i = data at t = min
benchmark:
  name: sir
  solver: system
  grid: [400]
  duration: 40
  n_train: 1
  n_test: 3
  start: {s: [0.8, 0.95], i: [0.01, 0.05]}
  truth:
    P: -0.6*s*i
    Q: 0.6*s*i - 0.15*i
