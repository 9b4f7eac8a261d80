"""`python -m safectrl` is the `safectrl` command."""

from safectrl._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
