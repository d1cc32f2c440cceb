"""Games, their Nash equilibria, and the check that those are unique."""

# `Game.from_table` knows a kind of game once its module has been imported.
from raidjax.games import population as population
from raidjax.games import roads as roads
