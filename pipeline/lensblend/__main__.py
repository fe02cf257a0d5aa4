"""`python -m lensblend`."""

from lensblend.cli import main

main()
