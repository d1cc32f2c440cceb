"""The table `[units]`, which is for figures and changes no number."""

from typing import Any

from raidjax.config.checks import refuse
from raidjax.config.settings import Settings, setting

_LONGEST = 30


def _unit(given: Any, name: str) -> str:
    if not (isinstance(given, str) and 0 < len(text := " ".join(given.split())) <= _LONGEST and text.isprintable()):
        raise refuse(name, f'a text of up to {_LONGEST} characters, such as "kW"', given)
    return text


class Units(Settings):
    """What the numbers are measured in. Nothing is converted.

    Attributes:
        action: Such as `"kW"`.
        price: Such as `"€/kWh"`.
        cost: That of the social cost in one round.
        round: Such as `"days"`.
    """

    table = "units"

    action: str | None = setting(_unit, None, static=True)
    price: str | None = setting(_unit, None, static=True)
    cost: str | None = setting(_unit, None, static=True)
    round: str | None = setting(_unit, None, static=True)

    def attributes(self) -> dict[str, str]:
        """Those of a result. They are not netCDF's own `units`, by which a reader would turn minutes into times."""
        return {f"{name}_unit": unit for name, unit in self.to_table().items()}
