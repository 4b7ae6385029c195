"""The built-in models, one to a file, and the loading of a user's own."""
