"""Passes over the pairs of a problem.

`traversal` takes the rows in groups of eight, finds the columns that matter to each group, and calls an *action* on
them. The actions are in `actions` and `links`. `layout` holds a problem's arrays, and launches a pass from Python.
"""
