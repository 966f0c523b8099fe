"""From a noise model to the level of each coefficient. Start at `noise.Noise`."""
