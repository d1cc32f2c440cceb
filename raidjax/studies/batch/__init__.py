"""Running many runs: cut into tiles, spread over cores, devices or machines, and saved on the way."""
