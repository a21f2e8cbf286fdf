"""`python -m dynsim`."""

from dynsim.cli.main import main

main()
