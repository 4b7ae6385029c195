"""A user's file or DataFrame in, a table of text out, whose cells can be read as numbers and dates."""
