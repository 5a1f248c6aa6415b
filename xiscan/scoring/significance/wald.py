"""The paper's centred Wald test."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr

from xiscan.columns import PMethod
from xiscan.kernels.groups import Groups
from xiscan.scoring.formulas.coefficient import wald_z
from xiscan.scoring.significance.base import Test
from xiscan.settings import Settings


class WaldTest(Test):
    name = "wald"
    is_exact_if_small = serves_pairs = False
    tied_remark = "the Wald test is conservative when ties are averaged"

    @classmethod
    def methods_sentence(cls, settings: Settings, within: str, nulls: str) -> str:
        return "One-sided p-values came from the centred Wald test, with a normal tail."

    def p_values(
        self, genes: slice, groups: Groups, totals: np.ndarray
    ) -> tuple[np.ndarray, PMethod]:
        with np.errstate(divide="ignore", invalid="ignore"):
            return log_ndtr(-wald_z(totals)), PMethod.wald


TEST = WaldTest
