"""What any part may use: files, text, names, threads, signals and tolerances."""
