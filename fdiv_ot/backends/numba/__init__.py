"""The CPU backend: fused kernels, compiled by Numba. It is imported on first use, so `import fdiv_ot` stays light.

Each of these folders imports only from those listed before it.

- `runtime` has what Numba lacks: SIMD vectors, atomics, threads and a worker pool. It knows nothing of transport.
- `passes` visits the pairs of a problem, for the c-transform and for every other operation on the plan.
- `newton` is the whole descent as one kernel.
- `screening` is an outer loop around that descent, for large problems in many dimensions.

`backend` presents `passes` and `newton` as a `Backend`. `compiler` turns plain functions into cached kernels,
`ordering` sorts points for the passes, and `tuning` holds the tuned sizes.
"""
