"""What all verbs share. Each verb is in its feature's verb.py: typed options in, a typed result out."""
