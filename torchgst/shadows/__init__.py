"""Classical shadows from random Pauli measurements, with the gates' noise removed by tomography."""

from .calibration import Calibration, calibrate, calibration_circuits, calibration_target
from .estimation import Estimate, Records, ShadowResult, estimate
from .frames import frame_operator

__all__ = [
    "Calibration",
    "Estimate",
    "Records",
    "ShadowResult",
    "calibrate",
    "calibration_circuits",
    "calibration_target",
    "estimate",
    "frame_operator",
]
