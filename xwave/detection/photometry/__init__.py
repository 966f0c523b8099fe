"""From fitted sources to their fluxes, errors and flags."""
