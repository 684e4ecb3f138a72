"""Monte Carlo experiments: their definition, their samples, the runner and the store."""
