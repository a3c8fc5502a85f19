"""What every estimator shares: the runner, statuses, results and their display."""
