"""Time-periodic densities and convergence rates of periodically forced SDEs.

Each name loads on first use, so that `pfp --help` needs no JAX, and a batch job no Matplotlib.
They are listed in `__init__.pyi`, for type checkers and editors too.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
