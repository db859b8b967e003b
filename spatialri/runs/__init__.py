"""From a scenario to a Dataset: `simulate` records a Simulation, measures it and judges its end."""
