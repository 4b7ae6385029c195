"""Running many members and summarising them, on threads, devices and clusters."""
