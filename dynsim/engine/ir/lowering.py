"""Walking a jaxpr to build the scalar graph of one member."""

import itertools
from collections.abc import Hashable, Sequence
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

Lowered = np.ndarray | Sequence[np.ndarray]
"""An equation's array of nodes, or one for each of its results."""

_RULES = ARRAY_RULES | INDEXING_RULES
_CALLS = {
    "jit",
    "pjit",
    "closed_call",
    "core_call",
    "eval_jaxpr",
    "checkpoint",
    "remat",
    "remat2",
    "custom_jvp_call",
    "custom_vjp_call",
}
_IDENTITIES = {"copy", "copy_p", "stop_gradient", "device_put", "optimization_barrier", "name"}
_TYPES = {"float64", "float32", "bool"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


class _LocalRules(NamedTuple):
    """What holds within one function. The functions that it calls do not inherit it."""

    scalar: dict[str, Scalar] = SCALAR_RULES
    repeats_steps: bool = False
    """Whether a `while` is the loop that `REPEATED_STEPS` describes. No other is supported."""


_USUAL_RULES = _LocalRules()
_RULES_BY_NAME = {
    EXP_OF_STATE: _LocalRules(scalar=SCALAR_RULES | {"exp": exponentials.exp_of_state}),
    REPEATED_STEPS: _LocalRules(repeats_steps=True),
}


class Lowering:
    """Adds traced functions to a `graph`, with a NumPy array of nodes for each of their values."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._routines: dict[Hashable, Routine] = {}

    def lower(
        self, traced: ClosedJaxpr | Jaxpr, inputs: Sequence[np.ndarray], rules: _LocalRules = _USUAL_RULES
    ) -> list[np.ndarray]:
        """The results of `traced` on arrays of nodes."""
        jaxpr = getattr(traced, "jaxpr", traced)
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        closed_over = dict(zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True))

        def read(variable: Var | Literal) -> np.ndarray:
            if isinstance(variable, Literal):
                return self._constant(variable.val, variable)
            if variable not in values:
                values[variable] = self._constant(closed_over[variable], variable)
            return values[variable]

        for equation in jaxpr.eqns:
            _require_supported_types(equation)
            lowered = self._equation(equation, [read(variable) for variable in equation.invars], rules)
            results = [lowered] if isinstance(lowered, np.ndarray) else lowered
            values.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def _constant(self, value: object, variable: Var | Literal) -> np.ndarray:
        return constants(self.graph, np.asarray(value, variable.aval.dtype))  # type: ignore[attr-defined]

    def _equation(self, equation: JaxprEqn, inputs: list[np.ndarray], rules: _LocalRules) -> Lowered:
        name = equation.primitive.name
        if name in rules.scalar:
            return self._elementwise(equation, rules.scalar[name], inputs)
        if name in _RULES:
            return _RULES[name](self.graph, equation, inputs)
        if name in _IDENTITIES:
            return inputs
        if name in _CALLS:
            return self._call(equation, inputs)
        if name == "cond":
            return self._every_branch(equation, inputs)
        if name == "scan":
            return self._unrolled_scan(equation, inputs)
        if name == "while" and rules.repeats_steps:
            return self._repeated_steps(equation, inputs)

        rule = _rule_with_options(equation)
        return self._expanded(equation, inputs) if rule is None else each(rule, *inputs)

    def _elementwise(self, equation: JaxprEqn, rule: Scalar, inputs: list[np.ndarray]) -> np.ndarray:
        if equation.primitive.name == "mul":  # it may be asked for a result wider than its operands
            dtype = result_type(equation).dtype
            inputs = [each(lambda node: node.to(dtype), array) for array in inputs]
        together = np.broadcast(*inputs)
        return pack(self.graph.side_by_side(rule, together), together.shape)

    def _call(self, equation: JaxprEqn, inputs: list[np.ndarray]) -> list[np.ndarray]:
        name = equation.params.get("name", "")
        traced = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
        if name == STAGE_RATE:
            return self._stage_rate(traced, inputs)
        return self.lower(traced, inputs, _RULES_BY_NAME.get(name, _USUAL_RULES))

    def _stage_rate(self, traced: ClosedJaxpr, inputs: list[np.ndarray]) -> list[np.ndarray]:
        """One routine serves all the calls that differ only in the time and the state."""
        *fixed, time, state = inputs
        key = (id(traced), *_flat(fixed))
        if key not in self._routines:
            parameters = self._parameters([time, state])
            results = self.lower(traced, [*fixed, *parameters])
            self._routines[key] = Routine(_flat(parameters), _flat(results))

        routine = self._routines[key]
        if routine.is_worth_calling:
            return _shaped(routine(_flat([time, state])), traced)
        return self.lower(traced, inputs)

    def _repeated_steps(self, equation: JaxprEqn, inputs: list[np.ndarray]) -> list[np.ndarray]:
        """The loop's test is not lowered. The graph's own loop counts the steps, in place of the first value."""
        body = equation.params["body_jaxpr"]
        carried = len(body.out_avals)
        count, *fixed = inputs[:-carried]
        taken, *firsts = inputs[-carried:]

        parameters = self._parameters(firsts)
        _, *results = self.lower(body, [*fixed, taken, *parameters])
        routine = Routine(_flat(parameters), _flat(results))
        return _shaped(routine.repeated(count.item(), _flat(firsts)), body)

    def _parameters(self, like: list[np.ndarray]) -> list[np.ndarray]:
        def parameter(node: Node) -> Node:
            # Equal expressions are one node, so each needs a detail of its own.
            return self.graph.node("parameter", (), node.dtype, len(self.graph.nodes))

        return [each(parameter, array) for array in like]

    def _every_branch(self, equation: JaxprEqn, inputs: list[np.ndarray]) -> list[np.ndarray]:
        which, *operands = inputs
        branches = [self.lower(branch, operands) for branch in equation.params["branches"]]
        return [each(SCALAR_RULES["select_n"], which, *cases) for cases in zip(*branches, strict=True)]

    def _unrolled_scan(self, equation: JaxprEqn, inputs: list[np.ndarray]) -> list[np.ndarray]:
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
        indices = reversed(range(length)) if equation.params["reverse"] else range(length)
        for index in indices:
            slices = [array[index, ...] for array in inputs[fixed + carried :]]
            results = self.lower(body, [*inputs[:fixed], *carry, *slices])
            carry = results[:carried]
            for stack, result in zip(stacks, results[carried:], strict=True):
                stack[index, ...] = result
        return [*carry, *stacks]

    def _expanded(self, equation: JaxprEqn, inputs: list[np.ndarray]) -> list[np.ndarray]:
        """Newer releases of JAX keep some operations, such as searchsorted, whole until they are expanded."""
        for composite in equation.params.values():
            if hasattr(composite, "expand") and hasattr(composite, "in_avals"):
                return self.lower(jax.make_jaxpr(composite.expand)(*composite.in_avals), inputs)
        raise Unsupported(f"the primitive '{equation.primitive.name}'")


def _require_supported_types(equation: JaxprEqn) -> None:
    for variable in (*equation.invars, *equation.outvars):
        name = str(getattr(variable.aval, "dtype", variable.aval))
        if name not in _TYPES:
            raise Unsupported(f"the primitive '{equation.primitive.name}' on values of type {name}")


def _rule_with_options(equation: JaxprEqn) -> Scalar | None:
    """The rule of an elementwise primitive that depends on its equation's parameters, if this is one."""
    params = equation.params
    match equation.primitive.name:
        case "convert_element_type":
            return lambda node: node.to(params["new_dtype"])
        case "bitcast_convert_type":
            return lambda node: reinterpret(node, np.dtype(params["new_dtype"]))
        case "integer_pow":
            return lambda node: integer_power(node, params["y"])
        case "round":
            to_even = params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN
            return lambda node: node.apply("round_to_even" if to_even else "round_away")
    return None


def _flat(arrays: list[np.ndarray]) -> list[Node]:
    return [node for array in arrays for node in array.flat]


def _shaped(nodes: list[Node], traced: ClosedJaxpr) -> list[np.ndarray]:
    """The `nodes` as arrays with the shapes of the results of `traced`."""
    values = iter(nodes)
    return [pack(itertools.islice(values, abstract.size), abstract.shape) for abstract in traced.out_avals]
