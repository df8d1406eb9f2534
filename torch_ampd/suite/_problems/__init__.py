"""The problems, built in or a user's own."""
