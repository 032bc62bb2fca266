"""The base of every part of a scenario: immutable, picklable, and checked with one clear message."""

import inspect
import reprlib
from collections.abc import Mapping
from numbers import Integral, Real
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from bmsim.errors import InputError, suggest

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)

Option = TypeVar("Option", bound="Part")
LARGEST_NUMBER = 1e150  # so that a square is still finite


class KeyFault(ValueError):
    """A fault that a table finds in one of its keys, which the message is to name."""

    def __init__(self, key: str, text: str) -> None:
        super().__init__(text)
        self.key = key


def number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"must be a number, not {reprlib.repr(value)}.")
    if value <= -LARGEST_NUMBER or not value < LARGEST_NUMBER:
        raise ValueError(f"must be a finite number below 1e150 in size, not {reprlib.repr(value)}.")
    return float(value)


def _name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | Integral) or not str(value).strip():
        raise ValueError(f"must be a name (text or a whole number), not {reprlib.repr(value)}.")
    return str(value)


Number = Annotated[float, BeforeValidator(number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Name = Annotated[str, BeforeValidator(_name)]

_MESSAGES = {
    "missing": "is missing. Add it.",
    "greater_than": "must be above {gt:g}, not {value}.",
    "greater_than_equal": "must be {ge:g} or more, not {value}.",
    "less_than": "must be below {lt:g}, not {value}.",
    "less_than_equal": "must be {le:g} or less, not {value}.",
    "too_short": "is empty. Give at least one entry.",
    "tuple_type": "must be a list, not {value}.",
    "model_type": "must be a table of keys, not {value}.",
    "value_error": "{error}",
}


def _explain(error: ValidationError, data: Any) -> str:
    """The first fault, at a place written as `--set` takes it."""
    fault = error.errors()[0]
    place = []
    for step in fault["loc"]:
        try:
            data = data[step]
        except (KeyError, IndexError, TypeError):
            data = None
        named = isinstance(step, int) and isinstance(data, Mapping) and "name" in data
        place.append(f".{data['name']}" if named else f"[{step}]" if isinstance(step, int) else f".{step}")
    if isinstance(cause := fault.get("ctx", {}).get("error"), KeyFault):
        place.append(f".{cause.key}")
    template = _MESSAGES.get(fault["type"], "{text}, not {value}.")
    text = template.format(**fault.get("ctx", {}), value=reprlib.repr(fault["input"]), text=fault["msg"])
    return f"{''.join(place)[1:]}: {text}" if place else text


def _plain(value: Any) -> Any:
    if isinstance(value, Part):
        return value.to_data()
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def _same(left: Any, right: Any) -> bool:
    return bool(np.array_equal(left, right) if isinstance(left, np.ndarray) else left == right)


class _ForUsers(ModelMetaclass):
    """Keeps pydantic out of sight: in errors, in `help` and in a notebook's completions."""

    def __dir__(cls) -> list[str]:
        return list(getattr(cls, "shown", None) or super().__dir__())

    @property
    def __signature__(cls) -> inspect.Signature:
        keywords = []
        for name, field in cls.model_fields.items():  # type: ignore[attr-defined]
            default = inspect.Parameter.empty if field.is_required() else field.default
            keywords.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default))
        return inspect.Signature(keywords)

    @__signature__.setter
    def __signature__(cls, _: Any) -> None:
        """pydantic's own lists every validator."""

    def __call__(cls, /, *values: Any, **keys: Any) -> Any:
        if values:
            raise InputError(f"{cls.__name__} takes keywords only: those of a scenario file.")
        try:
            return super().__call__(**keys)
        except ValidationError as error:
            raise InputError(_explain(error, keys)) from None


class Part(BaseModel, metaclass=_ForUsers):
    """A table of a scenario file. Its keywords are the file's keys."""

    model_config = ConfigDict(frozen=True, populate_by_name=True, arbitrary_types_allowed=True, defer_build=True)
    tag: ClassVar[dict[str, str]] = {}  # the key that selects this class in a file, as {"law": "gamma"}
    # Keys that came after format 1 are not written at their defaults, since a stored sweep knows its scenario's text.
    unwritten_defaults: ClassVar[tuple[str, ...]] = ()
    shown: ClassVar[tuple[str, ...]] = ()  # the methods that are meant for users

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data if isinstance(data, Mapping) else ():
            if key not in keys and key not in cls.model_fields:
                hint = suggest(key, keys) if keys else "It takes no other keys."
                raise ValueError(f"unknown key {key!r}. {hint}")
        return data

    def to_data(self) -> Any:
        """The nested dictionaries and lists that build this part again."""
        data = dict(self.tag)
        for name, field in type(self).model_fields.items():
            value = getattr(self, name)
            if value is None or (name in self.unwritten_defaults and value == field.default):
                continue
            data[field.alias or name] = _plain(value)
        return data

    def __dir__(self) -> list[str]:
        return [*type(self).model_fields, *self.shown]

    def __setattr__(self, name: str, value: Any) -> None:
        raise InputError(f"a scenario is immutable, so {name} cannot be set. Its method replace makes a changed copy.")

    def __eq__(self, other: object) -> bool:
        fields = type(self).model_fields
        return type(other) is type(self) and all(_same(getattr(self, k), getattr(other, k)) for k in fields)

    def __hash__(self) -> int:
        values = (getattr(self, key) for key in type(self).model_fields)
        return hash(tuple(value for value in values if not isinstance(value, np.ndarray)))

    def __getstate__(self) -> dict[Any, Any]:
        # Cached tables are rebuilt on demand, and some cannot be pickled.
        fields = {key: getattr(self, key) for key in type(self).model_fields}
        return super().__getstate__() | {"__dict__": fields}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        # A pickle from an earlier release lacks the keys that have been added since.
        defaults = {key: field.default for key, field in type(self).model_fields.items() if not field.is_required()}
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})


def select(data: Mapping[str, Any], key: str, options: list[type[Option]]) -> Option:
    """Build the one of `options` that `data[key]` names, in any letter case."""
    by_name = {option.tag[key]: option for option in options}
    name = data.get(key)
    if name is None:
        raise ValueError(f"{key} is missing. Choose from {', '.join(by_name)}.")
    if not isinstance(name, str) or name.casefold() not in by_name:
        raise ValueError(f"unknown {key} {name!r}. {suggest(name, by_name)}")
    other_keys = {other: value for other, value in data.items() if other != key}
    return by_name[name.casefold()].model_validate(other_keys)
