"""The back end that compiles a jaxpr to a loop over CPU vectors."""
