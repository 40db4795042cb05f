"""Reports as HTML files, and the one on a stretch of history."""
