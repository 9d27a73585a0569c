"""``python -m lrat_video``."""

from .cli.main import main

if __name__ == "__main__":
    main()
