"""A client of Forebay's HTTP API. Answers are as `/openapi.json` describes them."""

from ._client import Client, Error, Export, GapError

__all__ = ["Client", "Error", "Export", "GapError"]
