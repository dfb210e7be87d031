"""The damped Newton-CG descent as one kernel.

`descent` is the loop, and `system` finds each step, with the preconditioner of `graph` and `elimination`. They work on
the arrays of a `job`, and share `tasks` among threads. `workspace` runs them from Python, and `building` compiles them.
"""
