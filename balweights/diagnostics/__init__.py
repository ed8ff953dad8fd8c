"""Balance, duals and weight summaries, as tables."""
