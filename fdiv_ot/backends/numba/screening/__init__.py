"""Screening: solve on a working set of pairs, and prove that the other pairs carry no mass.

`rounds` is the algorithm, and `backend` applies it to the problems that gain from it. `working_set` keeps the pairs,
which the kernels of `candidates` select by the lower bounds on the costs that `bounds` computes.
"""
