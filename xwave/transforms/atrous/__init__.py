"""The à trous transform."""
