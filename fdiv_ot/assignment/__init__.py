"""Solve unregularised transport on the host, starting from a solution's potentials. These modules import Numba."""
