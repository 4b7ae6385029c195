"""What every package needs, and none of it about epidemics: errors, files, threads and progress."""
