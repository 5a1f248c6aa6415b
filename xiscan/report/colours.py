"""One colour a class, fixed by its place among the label's sorted classes."""

from __future__ import annotations

# Both palettes were designed for colour-blind readers: Okabe and Ito's, and Petroff's.
_FEW = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#33373d")
_MANY = (
    *("#3f90da", "#ffa90e", "#bd1f01", "#94a4a2", "#832db6"),
    *("#a96b59", "#e76300", "#b9ac70", "#717581", "#92dadd"),
)
# No palette keeps 30 colours apart, so plots also give every class a named row of its own.
_SHADES = ((0, 0.0), (0, 0.35), (255, 0.3), (0, 0.6))  # blend towards this grey, by this much


def class_colours(n_classes: int) -> list[str]:
    if n_classes <= len(_FEW):
        return list(_FEW[:n_classes])
    palette = [_blend(colour, *shade) for shade in _SHADES for colour in _MANY]
    return [palette[index % len(palette)] for index in range(n_classes)]


def _blend(colour: str, grey: int, amount: float) -> str:
    channels = bytes.fromhex(colour[1:])
    return "#" + bytes(round(value + (grey - value) * amount) for value in channels).hex()
