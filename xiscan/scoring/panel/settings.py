"""What decides a panel: one frozen object, validated once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from xiscan.errors import OptionError
from xiscan.settings import Declared, option, whole_number

CHOOSING, JUDGING = "Choosing the panel", "Cross-validation"  # headings in --help
AUTOMATIC = 0  # as the number of neighbours
MOST_SAMPLES = 30_000  # ranks are kept in 16 bits
MOST_NEIGHBOURS = 1_000
MOST_MISSING = 0.2  # the share of samples that a gene may lack and still be chosen


@dataclass(frozen=True)
class PanelSettings(Declared):
    size: int = option(10, CHOOSING, int, "Genes in the panel, with any --start genes.", "N")
    start: tuple[str, ...] = option(
        (), CHOOSING, str, "Begin with this gene: an id or a symbol. Repeatable.", "GENE"
    )
    balance: bool = option(
        False, CHOOSING, bool, "Weigh all classes equally, so that a rare one gets its gene."
    )
    shortlist: int = option(
        400,
        CHOOSING,
        int,
        "Search the N genes with the clearest shifts, and those that clearly matter in another "
        "way. 0 searches every gene.",
        "N",
    )
    neighbours: int = option(
        AUTOMATIC,
        CHOOSING,
        int,
        "Nearest neighbours behind xi. 0 takes 3 to 10, by the number of samples.",
        "K",
    )
    max_samples: int = option(
        5_000, CHOOSING, int, "Of a larger study, use a seeded subsample of each class.", "N"
    )
    folds: int = option(5, JUDGING, int, "Folds behind the held-out columns; 0 for none.", "N")
    donor: str | None = option(
        None, JUDGING, str, "Keep the cells or samples of each donor in one fold.", "COLUMN"
    )
    seed: int = option(0, JUDGING, int, "For the folds and any subsample.", "N")

    def __post_init__(self) -> None:
        super().__post_init__()
        limits = {
            "size": (1, None),
            "shortlist": (0, None),
            "neighbours": (0, MOST_NEIGHBOURS),
            "max_samples": (10, MOST_SAMPLES),
            "folds": (0, None),
            "seed": (0, None),
        }
        for name, (least, most) in limits.items():
            self._set(name, whole_number(name, getattr(self, name), least, most))
        if self.folds == 1:
            raise OptionError("folds must be 2 or more, or 0 for no cross-validation; got 1.")
        if not isinstance(self.donor, str | None):
            raise OptionError(
                "donor must be the name of a column that stands beside the label; "
                f"got a {type(self.donor).__name__}. Pass both in one DataFrame of labels."
            )
        if len(self.start) > self.size:
            raise OptionError(
                f"--size counts the --start genes too, so it must be {len(self.start)} or more; "
                f"got {self.size}."
            )

    def for_classes(self, sizes: Sequence[int]) -> PanelSettings:
        """Return these settings with the number of neighbours settled for classes of these sizes.

        More neighbours give a steadier choice in a large study, but reach beyond a small class.
        """
        if self.neighbours != AUTOMATIC:
            return self
        smallest = min(size for size in sizes if size)
        return replace(self, neighbours=max(3, min(sum(sizes) // 60, smallest // 2, 10)))
