"""`python -m kalcal_cli`."""

from kalcal_cli.cli import console

if __name__ == "__main__":
    console()
