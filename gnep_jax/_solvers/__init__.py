"""The solvers. `loop.py` is the place to start reading, and `attempt.py` the next."""

import sys

from gnep_jax._solvers.methods import abstract, hala, newton, sala

# A solver that was pickled by an earlier release names its class by these modules.
for _module in (abstract, hala, newton, sala):
    sys.modules[_module.__name__.replace(".methods", "")] = _module
