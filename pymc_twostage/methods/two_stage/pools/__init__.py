"""Stage 1 draws: the type that holds them, and its store on disk."""
