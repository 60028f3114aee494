# The simplest sum of terms that explains the data, refined through the solver.
_target_: kpde.Auto
degree: 5      # the highest degree of a monomial
varying: true  # allow coefficients that vary along the axes
flux: true     # allow diffusion in divergence form, div(c grad u), among those
ard: true      # allow terms that are not polynomial
terms: []      # more terms to choose from, as in ['u*exp(-c1/v)']; c1 and c2 are fitted
forbid: []     # families to leave out: powers, trig, exp, log, rational, kinks, kernel
