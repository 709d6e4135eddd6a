"""The REST API, the capture queue, the database and the web page."""
