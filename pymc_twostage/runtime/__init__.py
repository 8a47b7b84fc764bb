"""What a fit needs of its process: caches, cores, memory, Ctrl-C and the progress bar."""
