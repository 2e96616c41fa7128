"""The phases of an attempt. Each has its own `State`, an `init` and a `step`.

A step takes one evaluated point, and answers with a `Move`: the next trial point, or the reason
why the phase ends. `blank` gives a state of the right shapes, for a traced loop to begin with.
"""
