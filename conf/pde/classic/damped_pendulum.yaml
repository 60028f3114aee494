# A damped pendulum, released from high up.
axes: {t: data}
solution: {x: [t], v: [t]}
equations:
  - x_t = P(x, v)
  - v_t = Q(x, v)
conditions:
  - x = data at t = min
  - v = data at t = min
benchmark:
  name: damped_pendulum
  solver: system
  grid: [400]
  duration: 15
  n_train: 1
  n_test: 3
  start: {x: [2, 2.8], v: [-0.5, 0]}
  truth:
    P: v
    Q: -3*sin(x) - 0.25*v
