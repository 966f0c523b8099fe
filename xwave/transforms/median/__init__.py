"""The multiscale median transform."""
