"""Shorthands for the tests that send requests to a master with one small model, `m`."""

import pytest

from tests.harness.wire import Refusal


def refusal(call, *arguments, **options):
    with pytest.raises(Refusal) as caught:
        call(*arguments, **options)
    return caught.value


def top(content):
    return f'<top xmlns="urn:m" xmlns:y="urn:ietf:params:xml:ns:yang:1">{content}</top>'
