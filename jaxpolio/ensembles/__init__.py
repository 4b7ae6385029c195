"""Many parameter sets: sampling, summaries, the result folder, clusters and global sensitivity."""
