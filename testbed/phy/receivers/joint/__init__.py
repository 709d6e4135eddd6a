"""Receiver `joint`: synchronisation, the training fit and the decision-directed tracker."""
