"""The errors and warnings that users see."""


class ModelError(ValueError):
    """The model is mistaken, or the chosen method cannot serve it."""


class BuildError(RuntimeError):
    """The C sources could not be built."""


class BadInput(ValueError, ArithmeticError):
    """A step was given a number that it cannot use, and changed nothing."""


class FilterWarning(RuntimeWarning, UserWarning):
    """The filter runs, but its results deserve a second look."""
