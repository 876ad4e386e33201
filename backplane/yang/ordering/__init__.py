"""The order in which changes must be made, so that each one leaves a tree that hardware can hold."""
