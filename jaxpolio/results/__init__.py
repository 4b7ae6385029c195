"""What all results share. Each result is in its feature's result.py, and can be read, saved and plotted."""
