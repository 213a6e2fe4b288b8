"""Names for objects that are known only to be themselves."""

import os
import weakref

# By `id`, for as long as the object lives.
TOKENS: dict[int, bytes] = {}


def token_of(thing: object) -> bytes:
    """What no other object has, on this machine. It raises `TypeError` as `weakref.ref` does."""
    if token := TOKENS.get(id(thing)):
        return token
    weakref.finalize(thing, TOKENS.pop, id(thing), None).atexit = False
    return TOKENS.setdefault(id(thing), os.urandom(16))


def private_token_of(thing: object) -> bytes:
    """The same, but the copy that a fork makes is another object."""
    return b"%b%d" % (token_of(thing), os.getpid())
