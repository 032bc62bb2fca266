"""The policyholder's web page: its tables, its questions, and the HTML, CSS and script in `assets`."""
