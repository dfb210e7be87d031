"""A mistake on the command line or in a file ends the program with one line."""

import os
import re
import sys
from argparse import ArgumentError
from collections.abc import Iterator
from contextlib import contextmanager

# jsonargparse's own switch for tracebacks.
DEBUG_VARIABLE = "JSONARGPARSE_DEBUG"
MISTAKES = (ArgumentError, ImportError, OSError, ValueError)
EXIT_STATUS = 2  # As argparse's.
PARSER_PADDING = r'(?m)Parser key ".*?":|Problem with given class_path .*|Expected a path but .*|^\s*- '


@contextmanager
def one_line_errors(*more: type[Exception], from_code: bool = False) -> Iterator[None]:
    """A caller `from_code` gets all but the parser's errors as they are."""
    try:
        yield
    except MISTAKES + more as error:
        if os.environ.get(DEBUG_VARIABLE) or (from_code and not isinstance(error, ArgumentError)):
            raise
        print(f"error: {one_line(error)}", file=sys.stderr)
        raise SystemExit(EXIT_STATUS) from error


def one_line(error: Exception) -> str:
    """The parser's messages nest, with a line for each key and for each type tried. This keeps what they come to."""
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
