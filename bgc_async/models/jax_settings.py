"""JAX's settings, such as `jax_enable_x64`, travel to a child process with the user's model."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any


def settings() -> Callable[[], None]:
    values = _config().values.items()
    return partial(_adopt, {k: v for k, v in values if type(v) in (bool, int, float, str)})


def _config() -> Any:
    return importlib.import_module("jax").config


def _adopt(values: dict[str, object]) -> None:
    own = _config().values
    for name in values.keys() & own.keys():
        if values[name] != own[name]:
            _config().update(name, values[name])


def reduce(value: object, keeps_views: bool) -> None:
    """Its objects pickle well by themselves."""
