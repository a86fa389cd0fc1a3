"""Results for people: files, an HTML report, and plots."""

from nda.report.files import write_results
from nda.report.page import render_report
from nda.report.plots import (
    plot_bounds,
    plot_fan,
    plot_future_cost,
    plot_profile,
    plot_water_values,
)
from nda.report.study import render_study

__all__ = [
    "plot_bounds",
    "plot_fan",
    "plot_future_cost",
    "plot_profile",
    "plot_water_values",
    "render_report",
    "render_study",
    "write_results",
]
