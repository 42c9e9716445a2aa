import os
import sys

if __name__ == "__main__":
    # `python -m` puts the working folder first, where a model named numpy.py would hide NumPy.
    if sys.path[0] == os.getcwd():
        del sys.path[0]

    from nlfgen.cli.main import main

    sys.exit(main())
