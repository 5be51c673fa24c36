"""What a command has found, for people: tables, plots and the HTML page."""
