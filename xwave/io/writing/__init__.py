"""What makes a save safe, whatever its format: staging, locks and resuming."""
