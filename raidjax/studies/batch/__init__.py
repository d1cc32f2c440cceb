"""Running many runs: cut into tiles, spread over cores, devices or machines, and saved on the way.

`Plan` cuts the runs into tiles and picks a backend, and `dispatch` hands them out. A segment is first played with
Newton's method alone, and again with the solver's safeguard if any solve failed. A GPU takes as many runs at a time as
fit in half of its free memory, up to 131,072.

- A *tile* is the runs that are played together, and a *lane* is one run's place in a vector or among a GPU's threads.
- A *slice* is a few seconds of work on a tile, between two checkpoints.
- A *segment* is one compiled call, which takes many steps of an engine. It never calls the host, but returns a status.
- A *stretch* is consecutive probes of one run that take a lane of their own, where runs are too few to fill the lanes.
"""
