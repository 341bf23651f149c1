"""The options that say where a run is done. No result depends on them."""

from mrsx.pipeline.option import Keys, Option

TITLE = "Where it runs"
MACHINE = (
    Option("workers", int, None, "Run on N processes: here, or on the cluster.", metavar="N"),
    Option("memory_limit", str, None, "For each of those, such as 4GB.", metavar="SIZE"),
    Option("scheduler", str, None, "Run on the cluster of this Dask scheduler.", metavar="ADDRESS"),
    Option("cluster", str, None, "Start the workers as SLURM jobs, or here.", choices=("slurm", "local")),
    Option(
        "slurm", Keys, None, "For those jobs, such as queue=short or cores=16. Can be repeated.", metavar="KEY=VALUE"
    ),
)
