"""How problems with the user's input are reported."""


class InputError(ValueError):
    """Bad input or settings. The message names the file, the cause and the remedy; commands exit with 2."""


class InputWarning(UserWarning):
    """Input that is usable but doubtful. Commands show it, and reports list it first."""
