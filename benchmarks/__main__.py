"""Time fdiv_ot and its peers to a checked answer, and print the results as Markdown."""

import argparse
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import fields
from pathlib import Path

import torch

from . import (
    ablation,
    barycenters,
    batches,
    convergence,
    gpu,
    large,
    loops,
    matching,
    race,
    real,
    relaxed,
    report,
    round_trips,
    startup,
    training,
)
from .problems import IMAGE_STEMS, Options
from .workloads import WORKLOADS

SECTIONS: dict[str, Callable[[Options], str]] = {
    "kinds": real.kinds,
    "growth": real.growth,
    "threads": real.threads,
    "batches": batches.all_against_all,
    "loops": loops.table,
    "matching": matching.against_superglue,
    "relaxed": relaxed.table,
    "barycenters": barycenters.table,
    "large": large.hundred_thousand,
    "million": large.million,
    "range": convergence.whole_range,
    "scaling": large.scaling,
    "warm": training.warm_start,
    "startup": startup.first_call,
    "gradients": training.gradients,
    "gpu": gpu.counts,
    "ablation": ablation.table,
    "round-trips": round_trips.table,
}
NAMES = [*WORKLOADS, *SECTIONS]
DEFAULT_NAMES = ["sparse", "sharp-kl", "blurred-kl", "loop", "large-batch", "small-batch", "gaussians", "large"]
LETTERS = dict(zip("ABCDEFGHI", [*DEFAULT_NAMES, "million"], strict=True))  # one-letter aliases
PLOTTED = DEFAULT_NAMES[:3]
PLOT_FILE = "time-against-error.png"
PAGE = Path(__file__).resolve().parent.parent / "docs" / "benchmarks.md"
OTHER_PAGES = {"gpu": "gpus.md", "round-trips": "algorithm.md"}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"{', '.join(NAMES)}, or all (default: the first seven, and large)")
    add("--pair", choices=list(IMAGE_STEMS), default=Options.pair, help="the planar clouds")
    add("--seed", type=int, default=Options.seed)
    add("--images", type=Path, metavar="FOLDER", help="draw the planar clouds from crescent_a.png and so on")
    add("--scans", type=Path, metavar="FOLDER", help="take the surfaces of kinds from its first two point files")
    add("--device", default="cuda" if torch.cuda.is_available() else "cpu", help="default: %(default)s")
    add("--ours-only", action="store_true", help="run no peers")
    add("--large-peer", action="store_true", help="run the peer of large, which takes minutes on a CPU")
    add("--cap", type=float, default=Options.cap, help="seconds for each baseline of loop (default: %(default)s)")
    add("--points", type=int, default=Options.points, help="cloud size for range (default: %(default)s)")
    add("--weights", choices=["uniform", "random"], default=Options.weights, help="weights for range")
    add("--out", type=Path, metavar="DIR", help="write results.md and the plot of the first three here")
    add("--docs", action="store_true", help="update the marked parts of docs/benchmarks.md, and its plot")
    arguments = parser.parse_args()
    names = [LETTERS.get(name, name) for name in arguments.names]
    arguments.names = NAMES if "all" in names else names or DEFAULT_NAMES
    if unknown := [name for name in arguments.names if name not in NAMES]:
        parser.error(f"unknown name {unknown[0]!r}; choose from {', '.join(NAMES)}, or all")
    for option in ("images", "scans"):
        if (folder := getattr(arguments, option)) and not folder.is_dir():
            parser.error(f"--{option}: {folder} is not a folder")
    if arguments.docs and not PAGE.exists():
        parser.error(f"--docs: {PAGE} does not exist")
    return arguments


def command(name: str, options: Options) -> str:
    """Return the command line that repeats one section."""
    words = ["python -m benchmarks", name]
    for field in fields(options):
        value = getattr(options, field.name)
        if value != field.default:
            words.append("--" + field.name.replace("_", "-"))
            if value is not True:
                words.append("FOLDER" if isinstance(value, Path) else str(value))
    return " ".join(words)


def run_section(name: str, options: Options) -> tuple[str, list[race.Outcome]]:
    """Run one section, and return its table with the outcomes of its races, if it has any."""
    if name in SECTIONS:
        return SECTIONS[name](options), []
    outcomes = [race.run(each, ours_only=options.ours_only) for each in WORKLOADS[name](options)]
    return race.table(outcomes), outcomes


def publish(name: str, text: str, arguments: argparse.Namespace) -> None:
    """Print and save a section as soon as it is ready, so that an interrupted run keeps what it measured."""
    section = f"## {name.capitalize()}\n\n{text}\n"
    print(section, flush=True)
    if arguments.out:
        with (arguments.out / "results.md").open("a", encoding="utf-8") as file:
            print(section, file=file)
    page = PAGE.with_name(OTHER_PAGES.get(name, PAGE.name))
    if arguments.docs and not report.replace_marked(page, name, text):
        print(f"{page.name} has no <!-- {name} --> markers, so that section is left out.", file=sys.stderr)


def save_plot(outcomes: dict[str, race.Outcome], arguments: argparse.Namespace) -> None:
    """Save the plot of time against error to the folders that `--out` and `--docs` ask for."""
    folders = [arguments.out] if arguments.out and outcomes else []
    if arguments.docs and len(outcomes) == len(PLOTTED):  # A partial run leaves the docs' plot whole.
        folders.append(PAGE.parent / "images")
    if folders:
        from .plot import time_against_error  # Tables need no Matplotlib.

        figure = time_against_error(outcomes)
        for folder in folders:
            folder.mkdir(exist_ok=True)
            figure.savefig(folder / PLOT_FILE)


def main() -> None:
    arguments = parse_arguments()
    options = Options(**{field.name: getattr(arguments, field.name) for field in fields(Options)})
    if arguments.out:
        arguments.out.mkdir(parents=True, exist_ok=True)
        (arguments.out / "results.md").write_text("# Benchmark results\n\n")
    publish("method", report.METHOD, arguments)
    publish("software", report.software(), arguments)
    plotted = {}
    for name in arguments.names:
        with redirect_stdout(sys.stderr):  # Some peers print; stdout is for the tables.
            text, outcomes = run_section(name, options)
        if name in PLOTTED:
            plotted[name] = outcomes[0]
        source = f"Command: `{command(name, options)}`, on {report.hardware(options.device)}."
        publish(name, f"{text}\n\n{source}", arguments)
    save_plot(plotted, arguments)


if __name__ == "__main__":
    main()
