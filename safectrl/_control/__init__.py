"""From plants and Gymnasium environments to oracles, runs and known-model references."""
