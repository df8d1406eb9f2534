"""What depends on names that torch does not promise to keep, or on other libraries' habits."""
