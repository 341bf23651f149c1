"""The options that say where a run is done. No result depends on them."""

from mrsx.pipeline.option import Option

TITLE = "Where it runs"
MACHINE = (
    Option("workers", int, None, "Run on N local processes.", metavar="N"),
    Option("memory_limit", str, None, "For each of those, such as 4GB.", metavar="SIZE"),
    Option("scheduler", str, None, "Run on the cluster of this Dask scheduler.", metavar="ADDRESS"),
)
