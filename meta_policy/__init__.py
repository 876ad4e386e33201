"""Conditional rules, after draft-boutaba-copsprmp-00. Nothing here does I/O but the COPS-PR peers."""

__all__: list[str] = []
