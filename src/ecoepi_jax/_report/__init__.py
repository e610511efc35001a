"""A whole analysis of one model, as tables, an HTML page or LaTeX."""
