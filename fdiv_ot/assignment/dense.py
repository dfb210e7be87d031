"""Solve a whole batch of small assignment problems in one kernel, on their dense scores.

It is the shortest augmenting path method of Jonker and Volgenant (1987). Unlike `paths`, it scans every column, and so
needs no potentials to start from, no candidate lists and no set-up for each item.
"""

import math
from typing import NamedTuple

import numpy as np

from ..backends.numba.compiler import kernel
from .tuning import DENSE_PAIRS_PER_CALL


class Search(NamedTuple):
    """The working space for one item. Its smaller side are the *agents*, and each is assigned one of the *tasks*."""

    costs: np.ndarray  # (agents, tasks)
    points: np.ndarray  # (2, tasks): the indices of the real rows, and of the real columns
    # These are (tasks,), and the first three are indexed by agent.
    agent_potentials: np.ndarray
    task_of: np.ndarray  # or -1
    visited: np.ndarray  # a list of the agents that the search has reached
    task_potentials: np.ndarray
    agent_of: np.ndarray  # or -1
    distances: np.ndarray
    predecessors: np.ndarray
    unreached: np.ndarray  # a list of the tasks whose distance is not final


def best_columns(
    scores: np.ndarray, rows: np.ndarray, columns: np.ndarray, dustbin: float = -math.inf, forbidden: float = -math.inf
) -> np.ndarray | None:
    """Return each row's column (B, n) in a one-to-one matching of the greatest total score, or -1 if it has none.

    `rows` (B, n) and `columns` (B, m) mark the real points, and scores up to `forbidden` forbid their pair. With a
    `dustbin`, a pair counts by how far it outscores that. Without, the whole smaller side is matched. None means that
    this is impossible for some item, or that a real pair's score is NaN or +inf.
    """
    items, n, m = scores.shape
    fewer, more = sorted((n, m))
    numbers, indices = np.empty((3, more)), np.empty((7, more), np.int64)
    search = Search(
        costs=np.empty((fewer, more)),
        points=indices[:2],
        agent_potentials=numbers[0],
        task_of=indices[2],
        visited=indices[3],
        task_potentials=numbers[1],
        agent_of=indices[4],
        distances=numbers[2],
        predecessors=indices[5],
        unreached=indices[6],
    )
    result, step = np.full((items, n), -1), max(1, DENSE_PAIRS_PER_CALL // (n * m))
    for first in range(0, items, step):
        part = slice(first, first + step)
        inputs = (
            np.array(each[part], kind, order="C") for each, kind in ((scores, float), (rows, bool), (columns, bool))
        )
        if not kernel(_match_all)(*inputs, float(dustbin), float(forbidden), search, result[part]):
            return None
    return result


def _match_all(
    scores: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    dustbin: float,
    forbidden: float,
    search: Search,
    result: np.ndarray,
) -> bool:
    """Fill in the `result` of every item, and return whether all have one."""
    of_rows, of_columns = search.points[0], search.points[1]
    for item in range(len(scores)):
        n, m = _list_marked(rows[item], of_rows), _list_marked(columns[item], of_columns)
        for i in range(n):
            for j in range(m):
                score = scores[item, of_rows[i], of_columns[j]]
                if not score < math.inf:
                    return False
                # With a dustbin every agent can be assigned, since a pair that gains nothing stands for no match.
                cost = -score if score > forbidden else math.inf
                search.costs[i if n <= m else j, j if n <= m else i] = (
                    min(cost + dustbin, 0.0) if dustbin > -math.inf else cost
                )
        if not _match(search, min(n, m), max(n, m)):
            return False
        for agent in range(min(n, m)):
            task = search.task_of[agent]
            if dustbin == -math.inf or search.costs[agent, task] < 0:
                result[item, of_rows[agent if n <= m else task]] = of_columns[task if n <= m else agent]
    return True


def _list_marked(marks: np.ndarray, indices: np.ndarray) -> int:
    """Write the indices of the marked points to the front of `indices`, and return their number."""
    count = 0
    for index in range(len(marks)):
        if marks[index]:
            indices[count], count = index, count + 1
    return count


def _match(search: Search, agents: int, tasks: int) -> bool:
    """Assign the agents one by one along shortest augmenting paths, and return whether forbidden pairs allow that."""
    for k in range(tasks):
        search.agent_potentials[k] = search.task_potentials[k] = 0.0
        search.task_of[k] = search.agent_of[k] = -1
    for root in range(agents):
        task = _nearest_free_task(search, root, tasks)
        if task < 0:
            return False
        while task >= 0:
            agent = search.predecessors[task]
            search.agent_of[task] = agent
            search.task_of[agent], task = task, search.task_of[agent]
    return True


def _nearest_free_task(search: Search, root: int, tasks: int) -> int:
    """Run Dijkstra's algorithm on reduced costs from the agent `root`, and update the potentials. -1 means none."""
    distances, unreached = search.distances, search.unreached
    for task in range(tasks):
        distances[task], unreached[task] = math.inf, task
    agent, task, distance, reached = root, -1, 0.0, 0
    while agent >= 0:
        search.visited[reached] = agent
        costs, base = search.costs[agent], distance - search.agent_potentials[agent]
        distance, nearest = math.inf, 0
        for place in range(tasks - reached):
            task = unreached[place]
            through_agent = base + costs[task] - search.task_potentials[task]
            if through_agent < distances[task]:
                distances[task], search.predecessors[task] = through_agent, agent
            # Among equally near tasks a free one ends the search, which keeps ties from making it long.
            if distances[task] < distance or (distances[task] == distance and search.agent_of[task] < 0):
                distance, nearest = distances[task], place
        if distance == math.inf:
            return -1
        task, reached = unreached[nearest], reached + 1
        unreached[nearest], agent = unreached[tasks - reached], search.agent_of[task]
    search.agent_potentials[root] += distance
    for agent in search.visited[1:reached]:
        slack = distance - distances[search.task_of[agent]]
        search.agent_potentials[agent] += slack
        search.task_potentials[search.task_of[agent]] -= slack
    return task
