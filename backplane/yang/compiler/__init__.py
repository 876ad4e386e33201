"""From YANG texts to a schema."""
