# The true equation of pde=darcy, on the same data, with only its constants left to fit.
axes: {x1: [0, 1], x2: [0, 1]}
solution: {u: [x1, x2]}
forcing: {f: [x2]}
constants: {k: 1, p: 0.5, q: 0.5}
equations:
  - >-
    -k*cosh(p*sin(pi*x1) + q*sin(pi*x2))*(u_x1x1 + u_x2x2)
    - k*pi*sinh(p*sin(pi*x1) + q*sin(pi*x2))*(p*cos(pi*x1)*u_x1 + q*cos(pi*x2)*u_x2) = f
conditions:
  - u = 0 at boundary
benchmark:
  name: darcy
  solver: darcy
  parameters:
    a: 2*cosh(sin(pi*x1) + sin(pi*x2))
  grid: [15, 15]
  amplitude: 1.0
