"""The REST routes and the agents' websocket. Each is thin: the work is in the service's parts."""
