"""A whole default solve between clouds in one kernel, from the user's points to the value and its gradients.

On small problems the set-up takes far longer than the descent if it is made of tensor operations. Here each thread
claims an item and applies the formulas of `core.set_up` in loops over its points. `clouds` checks, orders and coarsens,
`scales` measures, and `levels` runs the multiscale loop around the descent of `newton`. `items` holds the kernel
itself, and `launch` its Python side.
"""
