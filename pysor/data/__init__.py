"""From the user's files, frames and arguments to checked arrays."""
