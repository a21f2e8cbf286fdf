"""Walking a jaxpr to build the scalar graph of one member."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from dynsim.core.compiler_names import EXP_OF_STATE, REPEATED_STEPS, STAGE_RATE
from dynsim.engine.ir import exponentials
from dynsim.engine.ir.arrays import ARRAY_RULES, constants, each, pack, result_type
from dynsim.engine.ir.elementwise import SCALAR_RULES, Scalar, integer_power, reinterpret
from dynsim.engine.ir.graph import Graph, Node, Unsupported
from dynsim.engine.ir.indexing import INDEXING_RULES
from dynsim.engine.ir.routines import Routine

_RULES = ARRAY_RULES | INDEXING_RULES
_CALLS = {"jit", "pjit", "closed_call", "core_call", "eval_jaxpr", "checkpoint", "remat", "remat2"} | {
    "custom_jvp_call",
    "custom_vjp_call",
}
_IDENTITIES = {"copy", "copy_p", "stop_gradient", "device_put", "optimization_barrier", "name"}
_TYPES = {"float64", "float32", "bool"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


class _Rules(NamedTuple):
    """What a function that the engine knows by name does otherwise. The functions that it calls do not inherit it."""

    scalar: dict[str, Scalar] = SCALAR_RULES
    strides: bool = False


_USUAL = _Rules()


def lower(
    graph: Graph,
    traced: ClosedJaxpr | Jaxpr,
    inputs: Sequence[np.ndarray],
    rules: _Rules = _USUAL,
) -> list[np.ndarray]:
    """The results of `traced` on arrays of nodes."""
    jaxpr = getattr(traced, "jaxpr", traced)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    known = dict(zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True))

    def read(variable: Var | Literal) -> np.ndarray:
        if isinstance(variable, Literal):
            return _constant(graph, variable.val, variable)
        if variable not in values:
            values[variable] = _constant(graph, known[variable], variable)
        return values[variable]

    for equation in jaxpr.eqns:
        for variable in (*equation.invars, *equation.outvars):
            if (name := str(getattr(variable.aval, "dtype", variable.aval))) not in _TYPES:
                raise Unsupported(f"the primitive '{equation.primitive.name}' on values of type {name}")
        results = _apply(graph, equation, [read(variable) for variable in equation.invars], rules)
        values.update(zip(equation.outvars, [results] if isinstance(results, np.ndarray) else results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _constant(graph: Graph, value: object, variable: Var | Literal) -> np.ndarray:
    return constants(graph, np.asarray(value, variable.aval.dtype))  # type: ignore[attr-defined]


def _apply(
    graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray], rules: _Rules
) -> np.ndarray | Sequence[np.ndarray]:
    name = equation.primitive.name
    params = equation.params
    if name in rules.scalar:
        dtype = result_type(equation)[1]
        if name == "mul":  # it may be asked for a result wider than its operands
            inputs = [each(lambda node: node.to(dtype), array) for array in inputs]
        return _elementwise(graph, rules.scalar[name], inputs)
    if name in _RULES:
        return _RULES[name](graph, equation, inputs)
    if name in _IDENTITIES:
        return inputs
    if name in _CALLS:
        if params.get("name") == EXP_OF_STATE:
            return lower(graph, params["jaxpr"], inputs, _Rules(SCALAR_RULES | {"exp": exponentials.exp_of_state}))
        if params.get("name") == STAGE_RATE:
            return _called(graph, params["jaxpr"], inputs)
        if params.get("name") == REPEATED_STEPS:
            return lower(graph, params["jaxpr"], inputs, _Rules(strides=True))
        return lower(graph, params.get("jaxpr") or params["call_jaxpr"], inputs)
    match name:
        case "convert_element_type":
            return each(lambda node: node.to(params["new_dtype"]), *inputs)
        case "bitcast_convert_type":
            return each(lambda node: reinterpret(node, np.dtype(params["new_dtype"])), *inputs)
        case "integer_pow":
            return each(lambda node: integer_power(node, params["y"]), *inputs)
        case "round":
            to_even = params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN
            return each(lambda node: node.apply("rint" if to_even else "round"), *inputs)
        case "cond":
            branches = [lower(graph, branch, inputs[1:]) for branch in params["branches"]]
            return [each(SCALAR_RULES["select_n"], inputs[0], *cases) for cases in zip(*branches, strict=True)]
        case "platform_index":
            cases = [index for index, names in enumerate(params["platforms"]) if names is None or "cpu" in names]
            return constants(graph, np.asarray(cases[0], np.int32))
        case "while" if rules.strides:
            return _stride(graph, equation, inputs)
        case "scan":
            return _unrolled_scan(graph, equation, inputs)
    # Newer releases of JAX keep some operations, such as searchsorted, whole until they are expanded.
    for composite in params.values():
        if hasattr(composite, "expand") and hasattr(composite, "in_avals"):
            return lower(graph, jax.make_jaxpr(composite.expand)(*composite.in_avals), inputs)
    raise Unsupported(f"the primitive '{name}'")


def _called(graph: Graph, traced: ClosedJaxpr, inputs: list[np.ndarray]) -> list[np.ndarray]:
    """A function whose last two inputs, the time and the state, are all that differs between its calls."""
    fixed = inputs[:-2]
    passed = inputs[-2:]
    if (key := (id(traced), *_flat(fixed))) not in graph.routines:
        parameters = _parameters(graph, passed)
        graph.routines[key] = Routine(_flat(parameters), _flat(lower(graph, traced, [*fixed, *parameters])))
    routine = graph.routines[key]
    return _shaped(routine(_flat(passed)), traced) if routine.is_worth_calling else lower(graph, traced, inputs)


def _stride(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> list[np.ndarray]:
    """The loop of `strides.stride`, whose test reads only the count, and whose first value is the steps taken."""
    body = equation.params["body_jaxpr"]
    count, *fixed = inputs[: -len(body.out_avals)]
    taken, *firsts = inputs[-len(body.out_avals) :]
    parameters = _parameters(graph, firsts)
    _, *results = lower(graph, body, [*fixed, taken, *parameters])
    return _shaped(Routine(_flat(parameters), _flat(results)).repeated(count.item(), _flat(firsts)), body)


def _parameters(graph: Graph, like: list[np.ndarray]) -> list[np.ndarray]:
    return [each(lambda node: graph.node("parameter", (), node.dtype, len(graph.nodes)), array) for array in like]


def _flat(arrays: list[np.ndarray]) -> list[Node]:
    return [node for array in arrays for node in array.flat]


def _shaped(nodes: list[Node], traced: ClosedJaxpr) -> list[np.ndarray]:
    values = iter(nodes)
    return [pack(itertools.islice(values, abstract.size), abstract.shape) for abstract in traced.out_avals]


def _elementwise(graph: Graph, rule: Scalar, inputs: list[np.ndarray]) -> np.ndarray:
    spans = []

    def noted(*arguments: Node) -> Node:
        first = len(graph.nodes)
        result = rule(*arguments)
        spans.append(range(first, len(graph.nodes)))
        return result

    results = each(noted, *inputs)
    graph.siblings.append(spans)
    return results


def _unrolled_scan(graph: Graph, equation: JaxprEqn, inputs: list[np.ndarray]) -> list[np.ndarray]:
    body = equation.params["jaxpr"]
    length = equation.params["length"]
    # Scanned values have one axis more outside the body than inside it. The carry and constants do not.
    scanned = sum(array.ndim > inner.ndim for array, inner in zip(inputs, body.in_avals, strict=True))
    carried = sum(
        outer.aval.ndim == inner.ndim  # type: ignore[attr-defined]
        for outer, inner in zip(equation.outvars, body.out_avals, strict=True)
    )
    fixed = len(inputs) - scanned - carried
    carry = inputs[fixed : fixed + carried]
    stacks = [np.empty((length, *inner.shape), object) for inner in body.out_avals[carried:]]
    for index in range(length)[:: -1 if equation.params["reverse"] else 1]:
        slices = [array[index, ...] for array in inputs[fixed + carried :]]
        results = lower(graph, body, [*inputs[:fixed], *carry, *slices])
        carry = results[:carried]
        for stack, result in zip(stacks, results[carried:], strict=True):
            stack[index, ...] = result
    return [*carry, *stacks]


def lower_rows(graph: Graph, traced: ClosedJaxpr) -> list[np.ndarray]:
    """The results of a function of two float64 vectors: a member's own row, and the values that all share."""
    inputs = [
        pack((graph.node(kind, (), np.dtype(np.float64), i) for i in range(abstract.size)), abstract.shape)
        for kind, abstract in zip(("input", "shared"), traced.in_avals, strict=True)
    ]
    return lower(graph, traced, inputs)
