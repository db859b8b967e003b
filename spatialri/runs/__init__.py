"""From a scenario to a Dataset with its measures and outcome."""
