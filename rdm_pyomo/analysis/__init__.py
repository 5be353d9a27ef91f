"""What is done with bounds: diagnosis, limit verdicts, series and studies."""
