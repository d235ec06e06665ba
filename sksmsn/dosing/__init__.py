"""Dosing histories, and NONMEM-style files of them.

scikit-learn splits and shuffles rows, so dose rows cannot stay in X. Each observation carries its
subject's :class:`Regimen` instead, and any subset of rows is still a valid X.
"""

from sksmsn.dosing._reading import read_records
from sksmsn.dosing._regimen import Regimen

__all__ = ["Regimen", "read_records"]
