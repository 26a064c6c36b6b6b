"""`python -m jaxrates`."""

from jaxrates.cli import main

if __name__ == "__main__":
    main()
