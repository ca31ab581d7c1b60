"""`python -m torchgl`."""

from torchgl._cli import main

if __name__ == "__main__":
    main()
