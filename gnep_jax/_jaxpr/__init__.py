"""Reading and rewriting what JAX traces. With `_backends`, the only user of JAX's internals.

The rest of the package holds a `Traced` function, calls it, and asks questions about it here.
"""
