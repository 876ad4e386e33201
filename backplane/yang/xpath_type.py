"""The typedef `xpath1.0` (RFC 6991), whose values mean nothing without the prefixes that were in scope."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

from backplane.errors import RpcError, shown
from backplane.yang.region import parse_regions
from backplane.yang.schema import Schema
from backplane.yang.types import Prefixes, Type, module_prefixes

_PREFIX_OR_LITERAL = re.compile(r"""'[^']*'|"[^"]*"|(?<![\w.-])([^\W\d][\w.-]*):(?!:)""")


@dataclass(eq=False)
class XPathText(Type):
    """It is kept with module names as prefixes. With `names_nodes` it is an access rule's path (RFC 8341)."""

    schema: Schema
    names_nodes: bool
    prefixed = True

    def parse(self, text: str, prefixes: Prefixes) -> str:
        def renamed(match: re.Match[str]) -> str:
            if match[1] is None:
                return match[0]
            namespace = prefixes.get(match[1]) or self.schema.known_prefixes.get(match[1])
            if namespace not in self.schema.module_of:
                raise RpcError(
                    "invalid-value", f"in {shown(text)}, the prefix {match[1]} names no module here"
                )
            return f"{self.schema.module_of[namespace]}:"

        canonical = _PREFIX_OR_LITERAL.sub(renamed, text.strip())
        if self.names_nodes and canonical != "/":
            parse_regions(canonical.replace("$USER", "'user'"), module_prefixes(self.schema))
        return canonical

    def to_xml(self, text: str) -> tuple[str, Mapping[str, str]]:
        namespaces = self.schema.namespaces
        return text, {
            name: namespaces[name] for name in _PREFIX_OR_LITERAL.findall(text) if name in namespaces
        }
