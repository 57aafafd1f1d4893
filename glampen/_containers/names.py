"""What the name and the attributes of a variable say: whether it was measured, or only serves."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

_ID = re.compile(r"(?i:(.*[_ .-])?(id|uuid|key))|.*[a-z]I[dD]")
_QUALITY = re.compile(
    r"(?i:(^|[_ .-])(q[acf]|qaqc|qual|(?<!air.)(?<!water.)quality|flags?|cd|b(ou)?nds)($|[_ .-]))"
    r"|[a-z](Flag|QC)$|_filled(_\d+)?$"
)
_JUDGEMENT = re.compile(r"(?i)good|bad|suspect|quality|unchanged filled")
_LIMIT = re.compile(r"(.+)_(lower|upper)(_\d+)?")


def is_id(name: object) -> bool:
    """Whether a name is that of an identifier, such as "station_id"."""
    return isinstance(name, str) and _ID.fullmatch(name) is not None


def is_about_quality(name: str, attrs: Mapping[str, Any] | None = None) -> bool:
    """Whether a variable holds flags or bounds for another."""
    attrs = attrs or {}
    texts = (name, str(attrs.get("standard_name", "")))
    is_judged = _JUDGEMENT.search(str(attrs.get("flag_meanings", "")))
    return "flag_masks" in attrs or bool(is_judged) or any(map(_QUALITY.search, texts))


def is_limit(name: str, others: Collection[Any]) -> bool:
    """Whether a variable holds a limit of another's intervals, as an earlier fill has left it."""
    return (match := _LIMIT.fullmatch(name)) is not None and match[1] in others


def is_measured(name: str, attrs: Mapping[str, Any], others: Collection[Any]) -> bool:
    return not (is_id(name) or is_about_quality(name, attrs) or is_limit(name, others))
