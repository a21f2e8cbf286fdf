"""Keyword options that several functions share: showing them to `help()` and editors, and refusing unknown ones.

A set of options is a `TypedDict` whose fields are `Annotated` with their meanings. A function takes them as
`**options: Unpack[...]`, which type checkers read. `with_options` gives the same knowledge to tools that inspect the
running function.
"""

import functools
import inspect
import re
import textwrap
import typing
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import ParamSpec, TypeVar

import jax.typing
import numpy.typing

from dynsim.core.errors import DynsimError, no_such

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_IN_ONE_PIECE = "is small enough to run in one piece"
_WHY_NOT = {"dt": "needs error control", "store": _IN_ONE_PIECE, "client": _IN_ONE_PIECE, "chunk_size": _IN_ONE_PIECE}
"""Options of the bulk verbs, and why another verb does without each. `None` may be passed for them anywhere."""
_DOCSTRING_WIDTH = 120


def with_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Spell out a function's `**options` in its signature and its docstring, and check their names at each call.

    In the docstring, the line `**options:` gives way to a line for each option that `Args:` does not list already.
    """
    signature = inspect.signature(function)
    *own, last = signature.parameters.values()
    if last.kind is not last.VAR_KEYWORD or typing.get_origin(last.annotation) is not typing.Unpack:
        return function
    (option_set,) = typing.get_args(last.annotation)
    fields = {name: typing.get_args(field) for name, field in option_set.__annotations__.items()}
    required = [parameter.name for parameter in own if parameter.default is parameter.empty]
    optional = [parameter.name for parameter in own if parameter.name not in required] + list(fields)

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        model = arguments[0] if arguments else keywords.get("model")
        params = getattr(model, "params", {})
        given = {name: value for name, value in keywords.items() if name not in required}
        check_option_names(function.__name__, given, optional, params if isinstance(params, Mapping) else {})
        return function(*arguments, **keywords)

    spelled_out = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, (kind, _) in fields.items()
    ]
    parameters = [parameter.replace(annotation=_brief(parameter.annotation)) for parameter in (*own, *spelled_out)]
    checked.__signature__ = inspect.Signature(parameters, return_annotation=_brief(signature.return_annotation))  # type: ignore[attr-defined]
    checked.__doc__ = _with_meanings(function.__doc__ or "", {name: meaning for name, (_, meaning) in fields.items()})
    return checked


def check_option_names(verb: str, given: Mapping[str, object], known: Iterable[str], params: Collection[str]) -> None:
    """Refuse the first of the `given` names that is not `known`. `params` are the names of the model's parameters."""
    known = list(known)
    is_model_verb = "rtol" in known or "store" in known
    for name, value in given.items():
        if name in known:
            continue
        advice = ""
        if name in params:
            advice = f"To set a parameter, write model.with_params({name}=...)."
        elif name == "params" and is_model_verb:
            advice = "To set parameters, use model.with_params."
        elif name in _WHY_NOT and is_model_verb:
            if value is None:
                continue
            raise DynsimError(f"ds.{verb} {_WHY_NOT[name]}, so it takes no `{name}`.", remedy="Leave that out.")
        raise no_such(f"ds.{verb}", "option", name, known, advice=advice)


def _brief(annotation: object) -> str:
    """An annotation without its modules. An `ArrayLike`, which in full fills three lines, goes by that name."""
    text = _without_modules(annotation)
    for array_like in (numpy.typing.ArrayLike, jax.typing.ArrayLike):
        alternatives = _without_modules(array_like).removeprefix("Union[").removesuffix("]")
        text = text.replace(f"Union[{alternatives}]", "ArrayLike").replace(alternatives, "ArrayLike")
    return text


def _without_modules(annotation: object) -> str:
    text = inspect.formatannotation(annotation).replace("NoneType", "None")
    return re.sub(r"\b(\w+\.)+|ForwardRef\('|'\)", "", text)


def _with_meanings(docstring: str, meanings: Mapping[str, str]) -> str:
    def lines(placeholder: re.Match[str]) -> str:
        indent = placeholder[1]
        wrapper = textwrap.TextWrapper(_DOCSTRING_WIDTH, initial_indent=indent, subsequent_indent=indent + "    ")
        unlisted = [name for name in meanings if f"\n{indent}{name}: " not in docstring]
        return "\n".join(wrapper.fill(f"{name}: {meanings[name]}") for name in unlisted)

    return re.sub(r"(?m)^( +)\*\*\w+:.*$", lines, docstring)
