"""The solver: a multiscale, ε-scaled, damped Newton-CG method on the semi-dual. docs/algorithm.md describes it.

Read `driver` first. The solver sees pairs only through a `Backend`, and costs only through the `Cost` protocol.
"""
