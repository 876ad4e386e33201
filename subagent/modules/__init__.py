"""Finding a card's modules, binding them to a schema, and calling their handlers."""
