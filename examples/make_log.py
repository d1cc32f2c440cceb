"""Write log.csv: 200 days on which a city tried random tolls on the fleets of the `congestion` preset."""

import jax
import numpy as np
import pandas as pd

import raidjax as rx

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
tolls = rng.normal(0, 4, (200, 2))
flows = np.asarray(rx.solve_nash(rx.load("congestion").game, tolls).x)
recorded = tolls + rng.normal(0, 0.1, tolls.shape)
log = pd.DataFrame(np.hstack([recorded.round(2), flows.round(4)]), columns=["car_toll", "van_toll", "cars", "vans"])
log.to_csv("log.csv", index_label="day")
