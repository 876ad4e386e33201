"""The master as OpFlex policy repository, endpoint registry and observer."""
