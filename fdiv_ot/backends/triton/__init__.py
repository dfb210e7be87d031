"""The Triton backend, which runs a whole descent in one kernel launch and never stores a number for each pair.

It is imported on first use, so that `import fdiv_ot` does not load Triton. Its modules share these terms:

    item        One problem of the batch. Each item has its own programs.
    node        A row or a column. An item's n rows are nodes 0 to n - 1, and its m columns follow.
    tile        TILE consecutive nodes of one side. One program visits all of a tile's pairs.
    candidates  The nodes of the other side that may matter to a tile. No other pair of that tile is visited.
    chunk       As many of a tile's candidates as a program holds in registers at once.
    block       BLOCK consecutive nodes of one side, which is the unit of work on vectors.
    span        How far below its best profit a row's pairs are still in the plan: ε (z - min_exponent).

On the host, `backend` launches the kernels on a `workspace`, `compiler` builds them for a `variant`, and `fallback`
checks them against torch. On the device, `layout` and `item` describe the memory, and `pairs` evaluates a chunk.
`descent` is the main kernel, and lists the modules of its phases. The others are in `operations`, `ordering` and
`outliers`, and `fused` joins them to a whole solve of a small loss.

Device functions are plain Python functions until `compiler.kernel` binds them, so the tests can also run them on NumPy.
"""
