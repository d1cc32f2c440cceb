"""Print a pip requirement for the least version that pyproject.toml allows of each dependency and of some extras."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = (each for extra in sys.argv[1:] for each in project["optional-dependencies"][extra])
print(*(each.replace(">=", "==").split(",")[0] for each in (*project["dependencies"], *extras) if ">=" in each))
