"""The facts about the other columns, from which `analyse` chooses its options."""

import numpy as np
import pandas as pd

from xiscan.io.dataset import open_dataset
from xiscan.study import sample_columns

NUMBER = np.arange(240)
ABOUT = pd.DataFrame(
    {
        "group": np.where(NUMBER % 2, "b", "a"),
        "donor": NUMBER % 12,
        "sample_id": NUMBER % 24,
        "patient": NUMBER // 20,
        "line": NUMBER // 2,
        "twins": np.where(NUMBER < 20, NUMBER // 2, NUMBER),
        "leiden": NUMBER // 2 % 3,
        "cell_type": NUMBER // 2 % 5,
        "fine_cell_type": NUMBER % 4,
        "batch": np.where(NUMBER % 10 < 2, 1 - NUMBER % 2, NUMBER % 2),
        "lane": NUMBER // 2 % 2,
    }
)


def found(function):
    with open_dataset(np.zeros((240, 3)), ABOUT, "group") as dataset:
        return {x.name: x for x in function(dataset, dataset.design.labels[0])}


def test_donors_come_coarsest_first_and_say_whether_the_label_is_theirs():
    donors = found(sample_columns.donor_columns)
    assert [(name, x.n_groups, x.label_is_constant) for name, x in donors.items()] == [
        ("donor", 12, True),
        ("patient", 12, False),
        ("sample_id", 24, True),
    ]


def test_pairs_are_known_by_their_shape():
    pairs = found(sample_columns.pair_columns)
    assert {name: x.n_in_complete_blocks for name, x in pairs.items()} == {"line": 240}


def test_named_types_come_before_clusters_and_divisions_of_the_label_are_none():
    assert list(found(sample_columns.cell_type_columns)) == ["cell_type", "leiden"]


def test_a_batch_may_go_with_the_label():
    batches = found(sample_columns.batch_columns)
    assert batches["batch"].association_p < 1e-10
    assert batches["lane"].association_p == 1
