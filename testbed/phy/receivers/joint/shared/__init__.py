"""What both forms of `joint` share: each stage's inputs, outputs and constants.

Every tuned number is explained here, once. The kernels compile again when one changes.
"""
