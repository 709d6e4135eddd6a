"""Receiver `joint`: synchronisation, the decision-directed tracker, and the training fit.

Its stages exist in two forms. `definition` states them in plain NumPy, and is the place to start
reading. `kernels` is their fast form. `shared` holds their constants, and `forms` chooses between
them. The other modules run the stages on a capture, in the same way for both forms.
"""
