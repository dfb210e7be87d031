"""Wasserstein barycenters under the quadratic cost, as outer loops around the linear solver.

A barycenter of k measures with the shares w minimises Σ_k w_k OT(barycenter, measure k). `reading` checks the inputs,
`free` moves the barycenter's points, and `fixed` finds its weights on given points.
"""
