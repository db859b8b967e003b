"""The well-mixed model: equilibria, basins, bifurcations and what a trajectory ends on."""
