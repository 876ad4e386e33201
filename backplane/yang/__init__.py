"""YANG: schemas, the data tree, its encodings and its validation."""
