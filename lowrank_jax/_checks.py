"""Refuse bad input with an error that names the argument."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from ._types import Whole

T = TypeVar("T")


def require(name: str, value: object, kinds: Any, wanted: str) -> None:
    """Raise unless `value` is one of `kinds`, which `wanted` puts into words."""
    if not isinstance(value, kinds):
        is_class = isinstance(value, type)
        got = f"the class {value.__name__}" if is_class else type(value).__name__
        raise TypeError(f"`{name}` must be {wanted}, got {got}.")


def require_arguments(name: str, fn: Callable, *arguments: str) -> None:
    """Raise if the signature of `fn` shows that it cannot take these `arguments`."""
    try:
        signature = inspect.signature(fn, follow_wrapped=False)
    except (TypeError, ValueError):  # it shows none
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        wanted = f"a function of `({', '.join(arguments)})`"
        raise TypeError(
            f"`{name}` must be {wanted}, got one of `{signature}`."
        ) from None


def require_choice(name: str, value: object, choices: tuple) -> None:
    """Raise unless `value` is one of the `choices`."""
    if value not in choices:
        *first, last = (f'"{x}"' if isinstance(x, str) else str(x) for x in choices)
        wanted = f"{', '.join(first)} or {last}"
        raise ValueError(f"`{name}` must be {wanted}, got {value!r}.")


def as_count(name: str, value: object, least: int = 1) -> int:
    """`value` as a Python integer, if it is an integer of at least `least`."""
    if not isinstance(value, Whole) or value < least:
        wanted = (
            "a positive integer" if least == 1 else f"an integer of at least {least}"
        )
        raise ValueError(f"`{name}` must be {wanted}, got {value!r}.")
    return int(value)


def validating(target: T) -> T:
    """Mark a function or class that checks its own arguments.

    jaxtyping's import hook then leaves it alone, so that its errors are ours.
    """
    members = vars(target).values() if isinstance(target, type) else ()
    for x in target, *(getattr(m, "__func__", m) for m in members):
        if x is target and members or hasattr(x, "__wrapped__"):
            setattr(x, "__no_type_check__", True)  # noqa: B010
    return target
