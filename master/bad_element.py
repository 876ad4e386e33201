"""The error for an operation whose request has a wrong or missing element (RFC 6241 appendix A)."""

from backplane.errors import RpcError


def bad_element(name: str, message: str, tag: str = "invalid-value") -> RpcError:
    return RpcError(tag, message, layer="protocol", info=[("bad-element", name)])
