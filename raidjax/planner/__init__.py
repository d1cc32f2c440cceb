"""The planner: its goal, estimators, schedules and policies. It never sees a game's costs."""
