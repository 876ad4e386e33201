"""Compiling a set of models only once. Neither pyang nor the compiler is imported until there is a miss."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from backplane.yang import cache
from backplane.yang.compiler.codec import Unreadable, decode, encode
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.sources import Model


def load_schema(models: Mapping[str, Model], *, lazily: bool = False) -> Schema:
    """What `compile_schema` gives, and as much the caller's own. `lazily` suits one that uses few nodes."""
    key = cache.key_of("schema", [(name, replace(models[name], file="")) for name in sorted(models)])
    # Flaws name files, so a schema that has any serves only those.
    with_files = cache.key_of(key, [models[name].file for name in sorted(models)])
    if content := cache.read(key) or cache.read(with_files):
        with suppress(Unreadable):
            return decode(content, models, lazily=lazily)
    from backplane.yang.compiler.modules import compile_schema

    schema = compile_schema(models)
    with suppress(TypeError, RecursionError):  # it is sound all the same
        cache.write(with_files if schema.flaws else key, encode(schema, models))
    return schema
