# The simplest sum of terms that explains the data, refined through the solver.
_target_: kpde.Auto
degree: 5      # the highest degree of a monomial
varying: true  # allow coefficients that vary along the axes
flux: true     # allow diffusion in divergence form, div(c grad u), among those
ard: true      # allow formulas and the ARD term; false leaves polynomials and your own terms
terms: []      # more terms to choose from, as in ['u*exp(-c1/v)']; c1 and c2 are fitted
forbid: []     # families to leave out: powers, trig, exp, log, rational, kinks, kernel
