"""The runtime type checker of the tests: beartype, with each signature prepared once.

jaxtyping asks for a new checker whenever a nested function is defined, which happens
thousands of times while a solve is traced. What it passes is a stub that has only the
signature, so equal signatures can share their checker.
"""

from beartype import beartype

_checkers = {}


def checked(stub):
    code = stub.__code__
    key = stub.__module__, stub.__qualname__, code.co_varnames, code.co_code
    key += (repr(stub.__annotations__),)
    if stub.__defaults__ or stub.__kwdefaults__:  # these might hold tracers
        return beartype(stub)
    if key not in _checkers:
        _checkers[key] = beartype(stub)
    return _checkers[key]
