"""What figures share. Each feature's are in its plots.py, which is imported only when one is drawn."""
