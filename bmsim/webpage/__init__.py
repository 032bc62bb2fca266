"""The policyholder's web page: its tables, its questions, its words, and the HTML, CSS and script in `assets`."""
