"""Reads TOML tables into frozen models, and finds all that is wrong with them in one go.

pydantic reports every bad value at once, but then gives no model, so the checks across keys could not run.
A file with errors is therefore read a second time with each bad value replaced by a marker that raises when
it is used. A check that touches the marker is dropped; all others still report.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, NoReturn, TypeAlias, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)
from pydantic_core import ErrorDetails

from controller.site.errors import MOST_SHOWN, Problem, SiteError, suggest
from controller.site.redaction import redacted, redacted_value, without_quote

Check: TypeAlias = Callable[[], Iterable[Problem]]

_SHAPES = {
    "bool_type": "true or false, without quotes",
    "int_type": "a whole number, without quotes",
    "float_type": "a number, without quotes",
    "string_type": "text in quotes",
    "tuple_type": "a list in square brackets",
    "dict_type": "a table",
    "model_type": "a table",
}


class _Broken:
    def __bool__(self, *_: object) -> NoReturn:
        raise TypeError("this value is already reported")

    __eq__ = __hash__ = __str__ = __bool__


class _UnknownKey:
    """Stands in for the value of an unknown key, to carry the remedy into pydantic's error."""

    def __init__(self, remedy: str) -> None:
        self.remedy = remedy


def _salvaging(info: ValidationInfo) -> bool:
    return bool(info.context and info.context.get("salvage"))


@cache
def _keys(model: type[BaseModel]) -> dict[str, bool]:
    """Each key as it is spelt in the file, and whether it is required."""
    return {field.alias or name: field.is_required() for name, field in model.model_fields.items()}


@lru_cache(maxsize=256)  # a key that is misspelt in one table is usually misspelt in all
def _remedy(model: type[BaseModel], key: str) -> str:
    return suggest(key, _keys(model))


class Section(BaseModel):
    """One TOML table. Its keys are taken in any letter case."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, table: Any, info: ValidationInfo) -> Any:
        if not isinstance(table, dict):
            return table
        keys = _keys(cls)
        matched: dict[str, Any] = {}
        for key, value in table.items():
            lower = key.lower()
            if key in keys or (lower in keys and lower not in table and lower not in matched):
                matched[lower] = value
            elif not _salvaging(info):
                matched[key] = _UnknownKey(
                    f'"{lower}" is given twice' if lower in keys else _remedy(cls, key)
                )
        if _salvaging(info):
            return {key: None for key, required in keys.items() if required} | matched
        return matched

    @field_validator("*", mode="wrap")
    @classmethod
    def _salvage(cls, value: Any, validate: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
        try:
            return validate(value)
        except ValidationError:
            if _salvaging(info):
                return _Broken()
            raise

    def gives(self, key: str) -> bool:
        return key in self.model_fields_set


Model = TypeVar("Model", bound=Section)


def _problem(error: ErrorDetails) -> Problem:
    path = (part for part in error["loc"] if part != "[key]")
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{redacted(part)}" for part in path).lstrip(".")
    given: Any = redacted_value(error["input"])
    context = error.get("ctx", {})
    match error["type"]:
        case "extra_forbidden":
            return Problem(key, f"unknown key; {given.remedy}")
        case "missing":
            return Problem(key, "is missing; add it")
        case "value_error":
            return Problem(key, without_quote(str(context["error"]), error["input"]))
        case "literal_error":
            return Problem(key, f"{given!r:.60} is not allowed; use {context['expected']}".replace("'", '"'))
        case kind if kind in _SHAPES:
            return Problem(key, f"is {given!r:.60}, but must be {_SHAPES[kind]}")
    rule = error["msg"].replace("Input", "it").replace("Tuple", "the list").replace(" after validation", "")
    return Problem(key, f"{given!r:.60} is not allowed; {rule}")


def _run(checks: Iterable[Check], salvaged: bool) -> Iterator[Problem]:
    dropped = (TypeError, AttributeError) if salvaged else ()
    try:
        for check in checks:
            try:
                yield from check()
            except dropped:
                continue
    except dropped:
        return


def read_sections(
    model: type[Model], table: dict[str, Any], path: Path, *rules: Callable[[Model], Iterable[Check]]
) -> Model:
    """`table` as a `model` that passes every check that `rules` make; else SiteError with all problems."""
    folder = path.absolute().parent
    problems: list[Problem] = []
    try:
        result = model.model_validate(table, context={"folder": folder})
    except ValidationError as failure:
        errors = failure.errors()
        # A list whose items are refused is also reported as too short, which says nothing new.
        parents = {error["loc"][:-1] for error in errors} | {error["loc"][:-2] for error in errors}
        problems = [_problem(e) for e in errors if e["type"] != "too_short" or e["loc"] not in parents]
        result = model.model_validate(table, context={"folder": folder, "salvage": True})
    salvaged = bool(problems)
    for rule in rules:
        problems += islice(_run(rule(result), salvaged), 2 * MOST_SHOWN)
    if problems:
        raise SiteError(path, dict.fromkeys(problems))
    return result
