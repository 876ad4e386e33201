"""Compiling a set of models only once. Neither pyang nor the compiler is imported until there is a miss."""

import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from backplane.yang import cache
from backplane.yang.compiler.codec import Unreadable, decode, encode
from backplane.yang.schema.nodes import Schema
from backplane.yang.schema.sources import Model
from backplane.yang.worker import in_worker

_COMPILING = threading.Lock()  # or cards that join together would each have a worker


def load_schema(models: Mapping[str, Model]) -> Schema:
    """What `compile_schema` gives. Each call makes new objects, so the caller may alter them."""
    key = cache.key_of("schema", [(name, replace(models[name], file="")) for name in sorted(models)])
    # The messages of flaws name files, so the key of a schema that has any includes the files' names.
    with_files = cache.key_of(key, [models[name].file for name in sorted(models)])
    if content := cache.read(key) or cache.read(with_files):
        with suppress(Unreadable):
            return decode(content, models)
    with _COMPILING:
        content = _encoded(dict(models))
    try:
        schema = decode(content, models)
    except Unreadable:  # the schema could not be encoded, but is valid
        return _compile(models)
    cache.write(with_files if schema.flaws else key, content)
    return schema


@in_worker
def _encoded(models: dict[str, Model]) -> bytes:
    schema = _compile(models)
    with suppress(TypeError, RecursionError):
        return encode(schema, models)
    return b""


def _compile(models: Mapping[str, Model]) -> Schema:
    from backplane.yang.compiler.modules import compile_schema

    return compile_schema(models)
