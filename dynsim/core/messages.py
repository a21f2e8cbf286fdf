"""Messages whose options and verbs are data, so that Python and the shell can each put them in their own words.

    Message("Raise ", option("max_steps"), ", or use ", call_of("scan"), ".")

reads "Raise `max_steps`, or use ds.scan." in Python, and "Raise --max-steps, or use `dynsim scan`." in the shell.
"""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Self


@dataclass(frozen=True)
class OptionName:
    """A keyword argument, perhaps with a value for it."""

    name: str
    value: str | None = None

    def __str__(self) -> str:
        return f"`{self.name}`" if self.value is None else f"{self.name}={json.dumps(self.value, ensure_ascii=False)}"


@dataclass(frozen=True)
class VerbName:
    """A public function."""

    name: str

    def __str__(self) -> str:
        return f"ds.{self.name}"


@dataclass(frozen=True)
class Alternatives:
    """Advice that differs between the two in more than a name."""

    python: str
    shell: str

    def __str__(self) -> str:
        return self.python


Part = str | OptionName | VerbName | Alternatives
_KINDS = {"option": OptionName, "verb": VerbName, "alternatives": Alternatives}
"""The names are stored with the warnings of a finished run."""


class Message(str):
    """A text in Python's words, which keeps the parts that it was made of.

    `+` and `join` keep the parts. An f-string and the other methods of `str` give plain text, and so lose them.
    """

    parts: tuple[Part, ...]

    def __new__(cls, *parts: Part) -> Self:
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = tuple(inner for part in parts for inner in _parts_of(part))
        return message

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    def join(self, texts: Iterable[str], /) -> "Message":
        return Message(*[part for text in texts for part in (self, text)][1:])


def _parts_of(part: Part) -> tuple[Part, ...]:
    return part.parts if isinstance(part, Message) else (part,)


def option(name: str, value: str | None = None) -> Message:
    """A verb's argument: `rtol` or --rtol, and with a value engine="xla" or --engine xla."""
    return Message(OptionName(name, value))


def call_of(verb: str) -> Message:
    """A verb: ds.scan or `dynsim scan`."""
    return Message(VerbName(verb))


def either(*, python: str, shell: str) -> Message:
    """Words for each. One may be empty."""
    return Message(Alternatives(python, shell))


def sentences(*texts: str) -> Message:
    """The texts that are not empty, with spaces between them."""
    return Message(" ").join(text for text in texts if text)


def to_json(text: str) -> list[str | dict[str, str | None]]:
    """The parts of a message, for a store."""
    names = {kind: name for name, kind in _KINDS.items()}
    return [part if isinstance(part, str) else {"kind": names[type(part)], **asdict(part)} for part in _parts_of(text)]


def from_json(parts: str | list[str | dict[str, str]]) -> Message:
    """The message that `to_json` stored. Plain text will do too."""
    if isinstance(parts, str):
        return Message(parts)
    return Message(*(part if isinstance(part, str) else _part_from(**part) for part in parts))


def _part_from(kind: str, **fields: str) -> Part:
    return _KINDS[kind](**fields)
