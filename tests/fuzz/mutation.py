"""Damaging valid input, in ways that a seed decides."""

import re

_TOKEN = re.compile(rb"<[^<>]*>|\"[^\"<>]*\"|[\w.-]+|.", re.DOTALL)
_AWKWARD = (
    *(bytes([byte]) for byte in b"\0\n\x7f\x80\xff\"'\\<>&:#[]{}()*/-.|@$"),
    *(text.encode() for text in ("é", "²", "٣", "\u2028", "\uffff", "\\ud800", "&#0;", "]]>]]>", "\n##\n")),
    *(b"0", b"-1", b"1e999", b"null", b"true", b"4294967296", b"9" * 400, b"9" * 5000, b"\xff" * 4, bytes(4)),
)


def mutated(random, seeds):
    data = random.choice(seeds)
    for _ in range(random.choice((1, 1, 1, 2, 2, 5))):
        parts = _TOKEN.findall(data) if random.random() < 0.6 else [bytes([byte]) for byte in data]
        at = random.randrange(len(parts) or 1)
        end = at + random.choice((1, 1, 2, 4, 8))
        match random.randrange(9):
            case 0:
                del parts[at:end]
            case 1:
                del parts[at:]
            case 2:
                parts[at:end] *= random.choice((2, 2, 40, 1200))
            case 3:
                parts.insert(at, random.choice(_AWKWARD))
            case 4:
                parts[at : at + 1] = [random.choice(_AWKWARD)]
            case 5 | 6:
                parts[at : at + 1] = [random.choice(_TOKEN.findall(random.choice(seeds)))]
            case _:  # the size is kept, so that the lengths around it still hold
                old = b"".join(parts[at : at + 1]) or b"\0"
                byte = (old[-1] + random.choice((1, -1, 4, -4, 128, random.randrange(256)))) % 256
                parts[at : at + 1] = [old[:-1] + bytes([byte])]
        data = b"".join(parts)[:20_000]
    return data
