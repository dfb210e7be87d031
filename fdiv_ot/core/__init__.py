"""The layer that everything else rests on: records, the formulas of the method, and its tuned constants.

The formula modules (`penalty`, `root_finding`, `residuals`, `stopping`, `control`, `newton` and `links`) are written
in the vocabulary of `fdiv_ot.formulas`. They run on tensors as they are, and Numba and Triton compile the same source.
"""
