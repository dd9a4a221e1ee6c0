"""Classical shadows from random Pauli measurements, with the gates' noise removed by tomography."""

from torchgst.shadows.calibration import Calibration, calibrate, calibration_circuits, calibration_target
from torchgst.shadows.estimation import Estimate, Records, ShadowResult, estimate
from torchgst.shadows.frames import frame_operator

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
