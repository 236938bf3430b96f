"""`python -m dss_opf` is the `dss-opf` command."""

from dss_opf.cli.main import main

if __name__ == "__main__":
    main()
