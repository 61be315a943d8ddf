"""Whether a value from a JSON document has the type that an annotation gives it."""

import sys
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints, is_typeddict


def check_type(value: Any, hint: Any, place: str) -> None:
    """Raises ValueError, which names the innermost key at fault. `place` is what to call the whole value.

    A float is finite, an integer fits in 64 bits, a tuple is a list of fixed length, and a TypedDict may
    have more keys than it names.
    """
    origin, arguments = get_origin(hint), get_args(hint)
    parts: list[tuple[Any, Any, str]] = []
    if origin in (Union, UnionType):
        sound = any(_has_type(value, option) for option in arguments)
    elif origin is Literal:
        sound = any(type(value) is type(choice) and value == choice for choice in arguments)
    elif is_typeddict(hint):
        if sound := isinstance(value, dict):
            for key in sorted(hint.__required_keys__ - value.keys()):
                raise ValueError(f"the key {key!r} is missing")
            parts = [(value[key], kind, key) for key, kind in get_type_hints(hint).items() if key in value]
    elif origin is dict:
        if sound := isinstance(value, dict):
            parts = [(item, arguments[1], key) for key, item in value.items()]
    elif origin in (list, tuple):
        if sound := isinstance(value, list) and (origin is list or len(value) == len(arguments)):
            kinds = arguments * len(value) if origin is list else arguments
            parts = [(item, kind, place) for item, kind in zip(value, kinds, strict=True)]
    elif hint is float:
        sound = type(value) in (int, float) and abs(value) <= sys.float_info.max
    elif hint is int:
        sound = type(value) is int and abs(value) < 2**63
    else:
        sound = hint is Any or type(value) is hint
    if not sound:
        raise ValueError(f"{place!r} holds a value of the wrong kind")
    for part in parts:
        check_type(*part)


def _has_type(value: Any, hint: Any) -> bool:
    try:
        check_type(value, hint, "")
    except ValueError:
        return False
    return True
