"""Results as tables and as self-contained web pages."""

from jaxrl_mpc.report.calibration import calibration_report, estimates_table, fit_table
from jaxrl_mpc.report.comparison import comparison_report, comparison_table

__all__ = [
    "calibration_report",
    "comparison_report",
    "comparison_table",
    "estimates_table",
    "fit_table",
]
