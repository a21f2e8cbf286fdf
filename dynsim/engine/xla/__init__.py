"""The `xla` engine: the step vmapped over lanes, on any of JAX's devices."""
