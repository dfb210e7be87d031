"""End the program with a one-line message after a mistake on the command line or in a file."""

import os
import re
import sys
from argparse import ArgumentError
from collections.abc import Iterator
from contextlib import contextmanager

# jsonargparse's own switch for tracebacks.
DEBUG_VARIABLE = "JSONARGPARSE_DEBUG"
MISTAKES = (ArgumentError, ImportError, OSError, ValueError)
EXIT_STATUS = 2  # The same as argparse's.
PARSER_PADDING = r'(?m)Parser key ".*?":|Problem with given class_path .*|Expected a path but .*|^\s*- '


@contextmanager
def one_line_errors(*more: type[Exception], from_code: bool = False) -> Iterator[None]:
    """Print an error of the types in MISTAKES or `more` as one line, and exit.

    With `from_code`, only the parser's errors are handled, and all others propagate.
    """
    try:
        yield
    except MISTAKES + more as error:
        if os.environ.get(DEBUG_VARIABLE) or (from_code and not isinstance(error, ArgumentError)):
            raise
        print(f"error: {one_line(error)}", file=sys.stderr)
        raise SystemExit(EXIT_STATUS) from error


def one_line(error: Exception) -> str:
    """Reduce the parser's nested message, which has a line for each key and type tried, to the option and cause."""
    message = re.sub(r"<class '([\w.]+)'>|typing\.Literal", r"\1", str(error)).replace("NoneType", "null")
    option = ".".join(re.findall(r'Parser key "(.*?)":', message))
    if union := re.search(r"Subtypes: \[(.*)\]", message):
        given = message.rpartition("Given value:")[2]
        message = f"Expected one of {union[1]}. Got value: {given}"
    cause = " ".join(re.sub(PARSER_PADDING, "", message).split())
    return f"--{option}: {cause}" if option else cause


def require_positive(**options: float) -> None:
    for name, value in options.items():
        if not 0 < value < float("inf"):
            raise ValueError(f"{name} is {value}. Give a positive number.")
