# The true equation of pde=pendulum, on the same data, with only its constants left to fit.
axes: {t: [0, 1]}
solution: {u1: [t], u2: [t]}
forcing: {f: [t]}
constants: {c: null, k: null}
equations:
  - u1_t = c*u2
  - u2_t = -k*sin(u1) + f
conditions:
  - u1 = 0 at t = 0
  - u2 = 0 at t = 0
benchmark:
  name: pendulum
  solver: pendulum
  parameters: {k: 1.0}
  grid: [30]
  amplitude: 1.0
