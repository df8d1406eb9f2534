"""Constraints as users state them, and the feasible set that they describe."""
