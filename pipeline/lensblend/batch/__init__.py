"""Many events at once: a folder for each, one table of verdicts and an index page."""
