"""The live controller, and its connection to a plant."""

import lazy_loader

# The names in __init__.pyi load on first use, so that a training need not import all of them.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
