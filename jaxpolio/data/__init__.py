"""Users' files in, tables and periods out."""
