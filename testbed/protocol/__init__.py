"""The messages between agent and service, and the models of the API."""
