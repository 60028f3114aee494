axes: {x: [0, 12], y: [0, 12], t: data}
solution: {u: [x, y, t], v: [x, y, t]}
equations:
  - u_t = P(u, v, u_xx + u_yy, v_xx + v_yy)
  - v_t = Q(u, v, u_xx + u_yy, v_xx + v_yy)
conditions:
  - periodic in x
  - periodic in y
  - u = data at t = min
  - v = data at t = min
benchmark:
  name: reaction_diffusion
  solver: reaction_diffusion
  parameters: {diffusivity: 0.1, twist: 1.0}
  grid: [40, 40, 41]
  duration: 4.0
  n_train: 1
  n_test: 1
  truth:
    P: 0.1*(u_xx + u_yy) + u - (u**2 + v**2)*(u - v)
    Q: 0.1*(v_xx + v_yy) + v - (u**2 + v**2)*(u + v)
