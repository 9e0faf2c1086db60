"""`python -m cjax`."""

from .cli import main

main()
