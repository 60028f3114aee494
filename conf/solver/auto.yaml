# Step (iii), by the scheme that suits the problem. A null is chosen as needed.
_target_: kpde.Solver
scheme: auto          # or collocation, or stepping
space: auto           # of collocation: chebyshev on a box, gaussian on a cloud
method: gauss_newton  # or lbfgs
points: null          # collocation points along each axis: a number, or a list with one for each
length: null          # a kernel's length scale, in the axes' units
penalty: 1.0e-11      # the paper's lambda_P and lambda_B, relative to the size of the rows
boundary_penalty: 1.0e-12
tolerance: null       # the relative accuracy that a solve aims for
band: true            # false gives predictions without standard deviations, far sooner
cutoff: null          # with points, the share of the Fourier modes that nonlinear terms see
cut: factors          # of those terms. With products or reactions, those are cut off too.
max_steps: 50
threads: 1            # for BLAS
