"""The REST API: the application, its access control and its routes."""
