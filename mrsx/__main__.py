"""`python -m mrsx` is the `mrsx` command."""

from mrsx.cli import main

if __name__ == "__main__":
    main(prog_name="mrsx")
