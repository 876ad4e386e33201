"""The assembled product: the command line, the lab chassis and the bundled card modules."""

__all__: list[str] = []
