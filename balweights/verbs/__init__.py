"""The verbs `weigh`, `tradeoff` and `compare`, and their results."""
