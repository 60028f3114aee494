# Step (iii): Chebyshev polynomials on a box, the Gaussian kernel on a cloud. A null is chosen as needed.
_target_: kpde.Solver
scheme: auto          # or collocation, or stepping
space: auto
method: gauss_newton  # or lbfgs
points: null          # collocation points along each axis: a number, or a list with one for each
length: null          # a kernel's length scale, in the axes' units
penalty: 1.0e-11      # the paper's lambda_P and lambda_B, relative to the size of the rows
boundary_penalty: 1.0e-12
tolerance: null       # the relative accuracy at which the resolution stops growing
max_steps: 50
threads: 1            # for BLAS
