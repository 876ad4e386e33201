"""The master: sessions, the registry of sub-agents, delegation and commits."""

__all__: list[str] = []
