"""What clients are asked to do in a round. Importing it loads SciPy, so masking steps do not."""

from hashlib import sha256

from pydantic import BaseModel, ConfigDict

from fedecg.config import Recipe


class Assignment(BaseModel):
    """To train, or with `scoring`, to score the round's model on held-out data."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    recipe: Recipe
    classes: tuple[str, ...]
    round: int
    masked: bool
    scoring: bool = False

    @property
    def last(self) -> bool:
        """Whether the run ends with this round."""
        return self.round == self.recipe.rounds

    def digest(self, member: str, *models: bytes) -> bytes:
        """Return the hash that masks are bound to: clients with different ones sum to noise."""
        parts = (self.model_dump_json().encode(), member.encode(), *models)
        return sha256(b"".join(sha256(part).digest() for part in parts)).digest()
