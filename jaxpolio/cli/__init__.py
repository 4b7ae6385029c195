"""The command line. Each command is one Python call, whose options are its flags."""
