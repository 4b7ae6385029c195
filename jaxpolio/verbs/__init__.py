"""The convenient calls, one to a file: typed options in, a typed result out."""
