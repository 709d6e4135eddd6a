"""The data folder and the database that indexes it."""
