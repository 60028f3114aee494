# @package _global_
# For experiment=paper with pde=darcy. The paper solves Darcy by L-BFGS, and its other equations by Gauss–Newton.
solver:
  method: lbfgs
