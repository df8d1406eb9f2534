"""`AMPD`: the engine's weights, with the paper's step as the move."""
