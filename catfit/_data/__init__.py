"""Records and counts: variables, frames, tables and files."""
