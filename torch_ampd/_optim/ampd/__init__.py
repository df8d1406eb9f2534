"""`AMPD`: the core, with the paper's step."""
