from .analysis.plots import plot_rates as plot_rates
from .analysis.plots import plot_result as plot_result
from .analysis.rates import verify as verify
from .analysis.region import plot_informative_region as plot_informative_region
from .analysis.theory.predict import predict as predict
from .errors import InputError as InputError
from .errors import RaidWarning as RaidWarning
from .games.game import Game as Game
from .games.monotonicity import check_monotonicity as check_monotonicity
from .games.nash import Equilibrium as Equilibrium
from .games.nash import solve_nash as solve_nash
from .planner.goal import Goal as Goal
from .planner.policy import Policy as Policy
from .planner.raid import AlwaysProbe as AlwaysProbe
from .planner.raid import Raid as Raid
from .planner.raid import RaidRepeated as RaidRepeated
from .simulation.experiment import Experiment as Experiment
from .simulation.noise import Noise as Noise
from .simulation.simulate import simulate as simulate
from .simulation.storage import open_result as open_result
from .simulation.storage import save_result as save_result
from .spec.load import load as load
from .spec.load import presets as presets

__version__: str
