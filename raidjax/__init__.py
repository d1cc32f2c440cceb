"""A JAX simulator for adaptive incentive design.

Importing the package changes no JAX setting, and loads each part only when it is first used.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.2.0"
