"""The order in which nodes are computed."""

import itertools
from collections.abc import Iterable

from dynsim.engine.ir.graph import Node


def reachable(results: Iterable[Node]) -> list[Node]:
    """The nodes that `results` depend on, each after its arguments."""
    found = set()
    waiting = list(results)
    while waiting:
        node = waiting.pop()
        if node not in found:
            found.add(node)
            waiting.extend(node.arguments)
    return sorted(found, key=lambda node: node.number)


def interleaved(nodes: list[Node], elements: int) -> list[Node]:
    """The same nodes, with the long chains of neighbouring array elements, such as exponentials, taking turns.

    Args:
        nodes: As `reachable` orders them.
        elements: How many elements take turns.
    """
    if not nodes:
        return []

    by_number = {node.number: node for node in nodes}
    for spans in nodes[0].graph.siblings:
        for first in range(0, len(spans), elements):
            chains = [[by_number[n] for n in span if n in by_number] for span in spans[first : first + elements]]
            turns = [node for turn in itertools.zip_longest(*chains) for node in turn if node is not None]
            # Elements may share a node, which then has to stay ahead of its uses.
            if _arguments_come_first(turns):
                by_number.update(zip(sorted(node.number for node in turns), turns, strict=True))
    return list(by_number.values())


def _arguments_come_first(nodes: list[Node]) -> bool:
    place = {node: index for index, node in enumerate(nodes)}
    return all(place.get(argument, -1) < place[node] for node in nodes for argument in node.arguments)
