"""Exact model training on workers that you cannot trust.

The names in `__all__`, here, in `bgc_async.adversaries` and in the modules of
`bgc_async.integrations`, are public. The rest is internal.
"""

import lazy_loader

# `__init__.pyi` lists the names. Each is imported on first use, so that a worker process loads none
# of the main node.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
