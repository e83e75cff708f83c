"""`python -m rmfnl` is the `rmfnl` command."""

from service.cli import main

main()
