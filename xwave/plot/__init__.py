"""Pictures. Large arrays are reduced block by block, never loaded."""
