"""A fault in a user's piece, told with the piece's name and the user's own traceback."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fedecg.errors import InputError
from fedecg.pieces.loading import is_own

_OURS = (str(Path(__file__).parents[1]) + "/", "<frozen ", contextmanager.__code__.co_filename)
_PLUMBING = ("_wrapped_call_impl", "_call_impl")  # torch's, around every layer


class PieceError(InputError):
    """A piece raised an exception, or gave what its door does not take."""


@contextmanager
def blame(noun: str, name: str) -> Iterator[None]:
    """Put whatever the block raises down to a piece, if that piece is a user's own."""
    try:
        yield
    except Exception as error:
        if isinstance(error, PieceError) or not is_own(name):
            raise
        frames = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            if not frame.filename.startswith(_OURS) and frame.name not in _PLUMBING
        ]
        if isinstance(error, InputError) and not frames:
            # A door's own checks leave the subject to be filled in here.
            text = str(error)
            whole = text[:1].isupper() or name.rpartition(":")[0] in text
            raise PieceError(text if whole else f"The {noun} {name} {text}") from error
        lines = ["Traceback (most recent call last):\n"] if frames else []
        lines += [*traceback.format_list(frames), *traceback.format_exception_only(error)]
        raise PieceError(f"The {noun} {name} failed.\n{''.join(lines).rstrip()}") from error
