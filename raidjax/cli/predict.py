"""`raidjax predict`."""

from raidjax.cli import options, output


def predict(
    spec: options.Spec,
    runs: options.Runs = None,
    horizon: options.Horizon = None,
    seed: options.Seed = None,
    changes: options.Changes = None,
    json: options.Json = False,
) -> None:
    """Work out what a study will show, without running it."""
    from raidjax.analysis.theory import predict as theory

    with output.reporting() as warnings:
        experiment = options.experiment(spec, runs, horizon, seed, changes)
        prediction = theory.predict(experiment)

    values = {name: prediction[name].values for name in (*theory.CONSTANTS, *theory.GAME_CONSTANTS, "threshold_scale")}
    errors = {name: prediction[f"{name}_numerical_error"].values for name in theory.CONSTANTS}
    curves = {str(name): array.values for name, array in prediction.variables.items() if array.dims == ("t",)}
    assumptions = output.records(prediction[["holds", "reason"]])
    if json:
        details = {"numerical_error": errors, "assumptions": assumptions, "curves": curves, **prediction.attrs}
        output.print_json({**values, **details, "warnings": warnings})
        return
    print(f"{spec}: by {prediction.attrs['method']}\n")
    rows = [
        [
            name,
            meaning,
            output.format_array(values[name], 5),
            output.format_array(errors[name].max(), 1) if name in errors else "sampled",
        ]
        for name, meaning in (theory.CONSTANTS | theory.GAME_CONSTANTS).items()
    ]
    output.print_table(["constant", "meaning", "value", "error"], rows, 2)
    print()
    shown = ["t", "probes", "estimation_error", "incentive_error", "regret"]
    output.print_table(
        shown,
        ([output.format_number(curves[name][i]) for name in shown] for i in (-21, -11, -1) if -i <= len(curves["t"])),
        0,
    )
    print()
    rows = [[name, "holds" if row["holds"] else "FAILS", row["reason"]] for name, row in assumptions.items()]
    output.print_table(["assumption", "", "reason"], rows, 3)
    if values["threshold_scale"] > 0:
        print(f"\npolicy.threshold_scale = {values['threshold_scale']:g} suits a horizon of {experiment.run.horizon:,}")
