"""What an emitter is given: one pass of the loop that advances a member."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr

from dynsim.engine.ir.arrays import pack
from dynsim.engine.ir.graph import BOOL, FLOAT64, Capabilities, Graph, Node
from dynsim.engine.ir.lowering import Lowering
from dynsim.engine.ir.ordering import reachable


@dataclass(frozen=True)
class Body:
    """One pass of the loop for one member.

    Attributes:
        inputs: The length of the member's row.
        outputs: The row after the pass: the next pass's inputs, or the member's results once it is `done`.
        done: Whether this pass is the last.
        write: Whether it writes a record. None if no pass ever does.
        record: The slot to write to, then the values.
    """

    inputs: int
    outputs: Sequence[Node]
    done: Node
    write: Node | None = None
    record: Sequence[Node] = ()

    @property
    def conditions(self) -> list[Node]:
        """The truth values that the loop acts on."""
        return [self.done] if self.write is None else [self.done, self.write]

    def nodes(self) -> list[Node]:
        """All that a pass needs, each after its arguments."""
        return reachable([*self.outputs, *self.conditions, *self.record])


def body_of(traced: ClosedJaxpr, capabilities: Capabilities) -> Body:
    """The loop body for one of a `Program`'s functions.

    Args:
        traced: A function of two float64 vectors: a member's row, and the values that all members share. It returns
            what `Program.step` does, or only a row, in which case the first pass is the last.
        capabilities: What the target can do.

    Raises:
        Unsupported: If the function has no scalar graph.
    """
    graph = Graph(capabilities)
    row, shared = traced.in_avals
    inputs = [_leaves(graph, "input", row), _leaves(graph, "shared", shared)]
    outputs, *control = Lowering(graph).lower(traced, inputs)
    if not control:
        return Body(inputs=row.size, outputs=list(outputs), done=graph.constant(True, BOOL))

    done, write, record = control
    has_only_a_slot = len(record) == 1
    if has_only_a_slot:
        return Body(inputs=row.size, outputs=list(outputs), done=done.item())
    return Body(inputs=row.size, outputs=list(outputs), done=done.item(), write=write.item(), record=list(record))


def _leaves(graph: Graph, operation: str, vector: ShapedArray) -> np.ndarray:
    return pack((graph.node(operation, (), FLOAT64, position) for position in range(vector.size)), vector.shape)
