"""The tasks' factors: running scales, the QP and the preference."""
