"""What every verb shares: its options, to and from TOML, and the shape of its result."""
