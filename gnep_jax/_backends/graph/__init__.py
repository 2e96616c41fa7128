"""A sparse function and its Jacobian as a graph of scalar operations, evaluated in NumPy.

A jaxpr spends most of its operations on moving entries and on zeros. In the graph both vanish, and
operations of one kind and depth are done in one call, whichever arrays they came from. So an
evaluation takes about a hundred calls of NumPy, and neither tracing nor compiling is needed for
the second derivatives.
"""
