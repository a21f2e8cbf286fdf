"""The scalar graph of one member's step, and its lowering from JAX. It knows nothing of any target.

An emitter calls `body.body_of` with what its target can do, and writes out the nodes of the `Body` that it gets.
`operations` lists what those may be.
"""
