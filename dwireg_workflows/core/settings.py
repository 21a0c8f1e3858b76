"""The base of every group of settings."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from dwireg_workflows.errors import InputError


class Settings(BaseModel):
    """Immutable values with defaults and ranges. Unknown names are refused."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def parse(cls, values: Mapping[str, Any] | None, source: str = "settings") -> Self:
        """Settings from plain data, such as a TOML table; ``source`` names it in the error."""
        try:
            return cls.model_validate(values or {})
        except ValidationError as error:
            problems = [cls._describe(problem) for problem in error.errors()]
            raise InputError(f"{source}: {'; '.join(problems)}. Correct or remove it.") from None

    @classmethod
    def _describe(cls, problem: Any) -> str:
        name = ".".join(map(str, problem["loc"]))
        if problem["type"] != "extra_forbidden":
            return f"{name} = {problem['input']!r}: {problem['msg'].lower()}"
        known = f" (known: {', '.join(cls.model_fields)})" if len(problem["loc"]) == 1 else ""
        return f"unknown setting {name}{known}"
