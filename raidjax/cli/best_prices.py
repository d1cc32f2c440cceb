"""`raidjax best-prices`."""

from typing import Annotated

import typer

from raidjax.cli import options, output
from raidjax.files import claim, write_csv

FILES = ("prices.csv", "responses.csv")
_ROWS = 40


def best_prices(
    spec: options.Spec,
    round_: Annotated[
        str, typer.Option("--round", metavar="T", help="The round whose game and goal are meant, if those change.")
    ] = "1",
    out: options.Out = None,
    changes: options.Changes = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Find the best prices for a planner who knows the costs."""
    from raidjax.analysis.best_prices import best_prices as search

    with output.reporting() as warnings:
        experiment = options.experiment(spec, None, None, None, changes)
        if out:
            claim(out, FILES, overwrite)
        best = search(experiment, round_, progress=True)  # type: ignore[arg-type]
        files = [out / name for name in FILES] if out else []
        for file, names in zip(files, (["incentive"], ["response", "unpriced_response"]), strict=False):
            write_csv(best[names].to_dataframe().reset_index(), file)

    if json:
        values = {str(name): array.values for name, array in best.variables.items()}
        output.print_json({**values, "files": files, "warnings": warnings})
        return
    print(f"{spec}: the best prices\n")
    prices = best["incentive"].to_series()
    output.print_table(["price", "value"], ([name, f"{value:.7g}"] for name, value in prices[:_ROWS].items()))
    if len(prices) > _ROWS:
        print(f"The first {_ROWS} of {len(prices):,}; --json and --out give all")
    costs = best.rename(social_cost="optimal_social_cost")
    print("\n" + output.social_costs({name: costs[name].item() for name in output.COSTS if name in costs}))
    print(f"Revenue: {best['revenue'].item():,.7g}\nResponse: {output.format_array(best['response'].values, 7)}")
    if best.sizes["optimum"]:
        others = zip(best["local_incentive"].values, best["local_social_cost"].values, strict=True)
        print()
        rows = ([output.format_array(incentive), f"{cost:,.7g}"] for incentive, cost in others)
        output.print_table(["other local optima", "social cost"], rows)
    print("\n" + output.written(files))
