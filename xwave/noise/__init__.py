"""The noise: what the user says of it, measuring it, and each coefficient's level."""
