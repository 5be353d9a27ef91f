"""Terminal summaries, plots, HTML and result files."""
