# The true equation of pde=diffusion, on the same data, with only its constants left to fit.
axes: {x: [0, 1], t: [0, 1]}
solution: {u: [x, t]}
forcing: {f: [x]}
constants: {c: null, d: null, r: null}
equations:
  - c*u_t - d*u_xx - r*u**2 = f
conditions:
  - u = 0 at x = 0
  - u = 0 at x = 1
  - u = 0 at t = 0
benchmark:
  name: diffusion
  solver: diffusion
  parameters: {diffusivity: 0.01, reaction: 0.01}
  grid: [15, 15]
  amplitude: 1.0
