"""`python -m jaxrl_mpc` is `jaxrl-mpc`."""

from jaxrl_mpc.cli import main

if __name__ == "__main__":
    main()
