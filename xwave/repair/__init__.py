"""Repairs of an instrument's faults: gaps, spikes and stripes."""
