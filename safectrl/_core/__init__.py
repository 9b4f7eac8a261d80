"""What every layer shares: arrays, samples, trajectories, settings and results."""
