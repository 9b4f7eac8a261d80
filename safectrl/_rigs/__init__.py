"""Whatever runs a rollout."""
