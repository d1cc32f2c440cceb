"""The ways to play a run. Each is written for one run, from the same parts of a round.

The parts of a round (ask, respond, score, observe, tell) are in `rounds`. An `Engine` puts them together in steps.

- `Stepwise` scans over rounds. It is the reference, and `rollout` differentiates it.
- `Skipping` takes a request at a step, however long it is held. It becomes `Recalling` under XLA where a price always
  has the same response, and `Coasting` under lag.
- `Staged` takes a *block* of probes at a step, for a policy that only switches, with one target. `Screened` first sets
  the uninformative ones aside, and learns from the rest in *chunks*.
"""
