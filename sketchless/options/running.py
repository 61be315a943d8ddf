"""Options that say where a run happens and what it may spend."""

from dataclasses import dataclass

from sketchless.options.field import option


@dataclass(frozen=True, kw_only=True)
class RuntimeOptions:
    backend: str = option("local", "Where workers run.", choices=("local", "lambda", "lithops"))
    coordinator: str = option("local", "Where the coordinator runs.", choices=("local", "lambda"))
    stack: str = option("sketchless", "Name of the deployed stack.", metavar="NAME")
    deadline: float | None = option(
        None, "How long a round waits for stragglers.", float, above=0, metavar="SECONDS"
    )
    max_cost: float | None = option(None, "Stop once this much is spent.", float, above=0, metavar="DOLLARS")
    memory: int | None = option(None, "Memory per worker.", int, at_least=1, metavar="MB")
    work: str | None = option(
        None, "Folder or s3:// prefix for shards. Default: your cache, or the stack's bucket.", metavar="URL"
    )
