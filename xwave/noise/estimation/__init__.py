"""From the pixels of one cell to its noise model. Start at `cell.measure`."""
