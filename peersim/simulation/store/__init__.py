"""Where the replications' results are kept."""
