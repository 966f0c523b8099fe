"""The decimated transform, by filter banks and by lifting."""
