"""Reference solvers of unforced fields on a periodic box: one module for each equation, found by its name.

They are as those of `kpde.data_gen.reference`, but in place of forcings `solve` takes `draws`: a row of
uniform numbers from 0 to 1 for each record, of which it makes that record's start. The points of a periodic
axis lack its upper end.
"""
