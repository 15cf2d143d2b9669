"""`python -m lowrank_jax`: solve one of the standard problems."""

from ._cli.run import main

if __name__ == "__main__":
    raise SystemExit(main())
