"""The method `exact`: without interactions, the hierarchy closes on one-particle averages."""
