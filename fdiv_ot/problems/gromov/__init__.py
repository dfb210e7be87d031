"""Gromov-Wasserstein, as an outer loop around the linear solver.

The *energy* of a coupling is quadratic in it. Each step replaces the energy by its gradient at the last coupling, and
solves that linear problem (Peyré, Cuturi and Solomon 2016). `loop` takes those steps for a problem of `clouds` or of
`matrices`. The energy is not convex, so `starts` searches for a good first coupling. `reading` checks the inputs.
"""
