"""Text, HTML, LaTeX, Word and figures. Nothing here knows any statistics."""
