"""The scalar graph of one member's step, and its lowering from JAX. It knows nothing of any target."""
