"""The command line of a benchmark that is made of parts."""

import argparse
import warnings
from collections.abc import Callable

import mrsx


def run_parts(description: str | None, *every: Callable[[], None]) -> None:
    """Run the parts that the command line names, or else all."""
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    warnings.simplefilter("ignore", mrsx.InputWarning)
    for name in parser.parse_args().parts or parts:
        print(f"\n{name}", flush=True)
        parts[name]()
