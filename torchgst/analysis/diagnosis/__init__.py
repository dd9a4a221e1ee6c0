"""Why a fit is poor: instability, the larger models, and how much the misfit matters."""
