"""Run the paper's experiments, and draw their figures.

python -m examples.paper --config configs/paper_quick.yaml
"""

import re

import torch
from jsonargparse import ArgumentParser

from ..parts.errors import one_line_errors
from . import figures
from .experiments import Experiments
from .study import Study


def run(study: Study) -> None:
    """Complete the tables in `study.output`, and draw their figures there."""
    experiments = Experiments(study)
    sweeps = experiments.sweep("paper"), experiments.sweep("ours")
    for pair in study.pairs:
        paper, ours = ([row for row in rows if row["pair"] == pair] for rows in sweeps)
        name = re.sub(r"[\\/]", "_", pair)
        figures.sweep(paper, ours, pair).savefig(study.output / f"sweep_{name}.png")

    rows = [row for row in experiments.push() if row["pair"] == study.pairs[0]]
    clouds = [experiments.loop(row).pushed() for row in rows]
    figures.push(rows, clouds, experiments.problem(rows[0]).y).savefig(study.output / "push.png")

    figures.tolerance(experiments.tolerance()).savefig(study.output / "tolerance.png")
    print(f"Tables and figures are in {study.output}")


def main(arguments: list[str] | None = None) -> None:
    parser = ArgumentParser(prog="python -m examples.paper", exit_on_error=False)
    parser.add_argument("--config", action="config", help="A YAML file with any of the options below.")
    parser.add_class_arguments(Study)
    with one_line_errors():
        options = parser.parse_args(arguments).as_dict()
        options.pop("config")
        run(Study(**options))


if __name__ == "__main__":
    torch.set_num_threads(1)  # CPU time on several threads would count their waiting too
    main()
