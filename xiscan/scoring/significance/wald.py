"""The paper's centred Wald test."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr

from xiscan.columns import PMethod
from xiscan.scoring.formulas.coefficient import wald_z
from xiscan.scoring.significance.base import Test
from xiscan.settings import Settings


class WaldTest(Test):
    name = "wald"
    tied_remark = "the Wald test is conservative when ties are averaged"

    @classmethod
    def methods_sentence(cls, settings: Settings, within: str, nulls: str) -> str:
        return "One-sided p-values came from the centred Wald test, with a normal tail."

    def finish(self, tested: np.ndarray, totals: np.ndarray) -> dict[str, np.ndarray]:
        method = np.full(len(tested), PMethod.wald, np.int8)
        return {"log_p": log_ndtr(-wald_z(totals)), "p_method": method}


TEST = WaldTest
