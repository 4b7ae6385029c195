"""What follows from a model's flows: R0, equilibria, outcomes, and local and global sensitivity."""
