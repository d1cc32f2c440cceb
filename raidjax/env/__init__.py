"""An experiment as an environment, for an agent of your own that posts the prices one round at a time."""

from raidjax.env.pure import Env, State, make

__all__ = ["Env", "State", "make"]
