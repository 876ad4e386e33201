"""For tests that play a plain sub-agent: answering its requests, and comparing XML as text."""

import re

from lxml import etree

from tests.harness import NETCONF


def answer(agent, request, body):
    """`request` gives the attributes to echo, in the draft's spelling."""
    echoed = "".join(f' {name.replace("-", "")}="{value}"' for name, value in request.items())
    agent.send(f'<rpc-reply{echoed} xmlns="{NETCONF}">{body}</rpc-reply>')


def content(elements):
    """Without namespaces."""
    text = "".join(etree.tostring(element, encoding="unicode") for element in elements)
    return re.sub(r' xmlns(:[\w-]+)?="[^"]*"|\w+:(?=operation)', "", text)
