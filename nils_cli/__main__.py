"""`python -m nils_cli` is the `nils` command."""

from nils_cli.cli.main import main

if __name__ == "__main__":
    main()
