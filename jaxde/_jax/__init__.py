"""What reads or rewrites a traced program. No other package imports `jax.extend`."""
