"""A function that every stage of a step calls, compiled once.

Written out for each of thirteen stages, all but the smallest models would outgrow a processor's instruction cache, and
would take thirteen times as long to compile.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from dynsim.engine.ir.graph import FLOAT64, Node, select
from dynsim.engine.ir.ordering import reachable

_FEWEST_OPERATIONS = 24
"""A smaller routine is written out at each call, since passing its arguments and results would rival its own work."""


class Routine:
    """The part of `results` that depends on the `parameters`. The caller computes the rest, once for all calls.

    Attributes:
        all_parameters: As they were given.
        all_results: As they were given.
        nodes: Those that it computes, each after its arguments.
        parameters: Those that it reads.
        captured: The caller's nodes that it reads, other than constants.
        results: Those that it computes, each once.
    """

    def __init__(self, parameters: Sequence[Node], results: Sequence[Node]) -> None:
        self.all_parameters = parameters
        self.all_results = results

        nodes = reachable(results)
        inner = _depending_on(parameters, nodes)
        self.nodes = [node for node in nodes if node in inner and node.arguments]
        used = dict.fromkeys(argument for node in self.nodes for argument in node.arguments)
        self.parameters = [node for node in parameters if node in used]
        self.captured = [node for node in used if node not in inner and not node.is_constant]
        self.results = list(dict.fromkeys(node for node in results if node in inner and node.arguments))

    @property
    def is_worth_calling(self) -> bool:
        return len(self.nodes) >= _FEWEST_OPERATIONS

    def __call__(self, arguments: Sequence[Node]) -> list[Node]:
        """All the results, from an argument for each of `all_parameters`.

        The arguments of the node `call` are those for the `parameters`, followed by the `captured` nodes.
        """
        graph = arguments[0].graph
        values = dict(zip(self.all_parameters, arguments, strict=True))
        call = graph.node("call", (*(values[node] for node in self.parameters), *self.captured), FLOAT64, self)
        values |= {node: graph.node("result", (call,), node.dtype, index) for index, node in enumerate(self.results)}
        return [values.get(node, node) for node in self.all_results]

    def repeated(self, count: Node, firsts: Sequence[Node]) -> list[Node]:
        """Feed the results back as the parameters, at most `count` times: how often that was, and the last results.

        Members that run side by side make the same number of passes: the least of their counts, or one if all are
        infinite. The arguments of the node `repeat` are the count, the first value of each of `all_parameters`, and
        whatever else the loop reads.
        """
        graph = count.graph
        count = select(count > 0, count, np.inf)  # a member that wants no pass holds no other back
        outside = [node for node in self.all_results if node not in self.results and node not in self.all_parameters]
        repeat = graph.node("repeat", (count, *firsts, *self.captured, *outside), FLOAT64, self)
        types = [FLOAT64, *(node.dtype for node in self.all_results)]
        return [graph.node("outcome", (repeat,), dtype, index) for index, dtype in enumerate(types)]


def _depending_on(parameters: Sequence[Node], nodes: Sequence[Node]) -> set[Node]:
    """The `parameters`, and those of the ordered `nodes` that are computed from them."""
    found = set(parameters)
    for node in nodes:
        if found.intersection(node.arguments):
            found.add(node)
    return found


def expanded(nodes: Sequence[Node]) -> list[Node]:
    """`nodes`, and once each those inside their routines and loops."""
    routines = dict.fromkeys(node.detail for node in nodes if isinstance(node.detail, Routine))
    return list(dict.fromkeys([*nodes, *(node for routine in routines for node in expanded(routine.nodes))]))


def routines_in(nodes: Sequence[Node]) -> list[Routine]:
    """The routines that `nodes` call, directly or not."""
    return list(dict.fromkeys(cast(Routine, node.detail) for node in expanded(nodes) if node.operation == "call"))
