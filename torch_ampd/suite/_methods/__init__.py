"""The methods that can be run on a problem."""
