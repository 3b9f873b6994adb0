"""Ways to advance linear equations; they know nothing of transport."""
