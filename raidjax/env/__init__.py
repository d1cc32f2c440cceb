"""An experiment as an environment, for an agent of your own that posts the prices one round at a time.

Where Gymnasium is installed, importing this registers the suite's tasks with it, as `raidjax/cubic-v1` and so on.
"""

from importlib.util import find_spec
from typing import Any

from raidjax.env.pure import Env, State, make

__all__ = ["Env", "State", "make"]

if find_spec("gymnasium"):
    from raidjax.env.gym import Gym

    __all__ += ["Gym"]


def __getattr__(name: str) -> Any:
    if name == "Gym":
        raise ImportError('raidjax.env.Gym needs Gymnasium; in a clone of raidjax, run pip install ".[gym]"')
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
