"""Options and verbs as data in a message."""

import ast
import json
import pickle
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import dynsim as ds
from dynsim.cli.wording import in_shell_words
from dynsim.core.messages import Message, call_of, either, from_json, option, sentences, to_json

FLAGS = {"--max-steps", "--engine", "--time"}
ADVICE = Message("Raise ", option("max_steps"), ", set ", option("engine", "xla"), " or use ", call_of("scan"), ".")
PARTS = st.one_of(
    st.text(),
    st.builds(option, st.text(), st.none() | st.text()),
    st.builds(call_of, st.text()),
    st.builds(either, python=st.text(), shell=st.text()),
)


def test_python_and_the_shell_each_have_their_words():
    assert ADVICE == 'Raise `max_steps`, set engine="xla" or use ds.scan.'
    assert in_shell_words(ADVICE, FLAGS) == "Raise --max-steps, set --engine xla or use `dynsim scan`."
    assert in_shell_words(option("t") + either(python=" or a list", shell=""), FLAGS) == "--time"


def test_the_shell_names_no_flag_that_the_command_lacks():
    assert in_shell_words(option("seed") + " and " + call_of("solve"), FLAGS) == "`seed` and ds.solve"


@given(st.text())
def test_users_text_is_never_rewritten(text):
    for plain in (text, f"`max_steps` {text} ds.scan"):
        assert in_shell_words(Message(plain), FLAGS) == plain


@given(st.lists(PARTS, max_size=5))
def test_the_parts_survive_joining_a_store_and_a_pickle(parts):
    message = "Before: " + sentences(*parts) + "."
    assert message == f"Before: {' '.join(filter(None, parts))}."
    for copy in (from_json(json.loads(json.dumps(to_json(message)))), pickle.loads(pickle.dumps(message))):
        assert copy == message and copy.parts == message.parts


def test_an_error_keeps_its_remedy_on_its_way_from_a_worker():
    error = pickle.loads(pickle.dumps(ds.DynsimError("It is undecided.", remedy=ADVICE)))
    assert str(error) == f"It is undecided. {ADVICE}" and error.cause == "It is undecided."
    assert error.remedy.parts == ADVICE.parts


@pytest.mark.parametrize("arguments", [(), ("text",), ("text", 3), (3,)])
def test_an_error_takes_the_arguments_of_any_exception(arguments):
    assert str(ds.DynsimError(*arguments)) == str(Exception(*arguments))


def texts_in(tree):
    """The strings of a module, but for docstrings and words that are meant for Python alone."""
    passed_over = set()
    for node in ast.walk(tree):
        is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
        is_for_python = isinstance(node, ast.keyword) and node.arg == "python"
        if is_docstring or is_for_python:
            passed_over.update(ast.walk(node))
    constants = (node for node in ast.walk(tree) if isinstance(node, ast.Constant) and node not in passed_over)
    return [node.value for node in constants if isinstance(node.value, str)]


def test_no_message_spells_out_an_option_that_the_shell_has():
    names = "atol bootstrap chunk_size client dates decimal doublings dt engine free max_dt max_steps precision rtol"
    names += " resume sheet solver starts store time_unit transient"
    spelled_out = re.compile(f"`({names.replace(' ', '|')})`")
    stored_facts = Path(ds.__file__).parent / "runs" / "identity.py"
    sources = set(Path(ds.__file__).parent.rglob("*.py")) - {stored_facts}
    texts = [text for path in sources for text in texts_in(ast.parse(path.read_text(encoding="utf-8")))]
    assert not list(filter(spelled_out.search, texts))
