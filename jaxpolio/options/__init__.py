"""Every option, declared once. Python keywords, flags and study keys all follow. Nothing heavy is imported here."""
