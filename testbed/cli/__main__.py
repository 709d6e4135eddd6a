"""`python -m testbed.cli`: the command line of this interpreter's installation."""

from testbed.cli import main

main()
