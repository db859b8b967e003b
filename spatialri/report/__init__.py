"""report.html: a comparison or a sweep as one file that works offline and can be mailed."""

from spatialri.report.writing import write_report

__all__ = ["write_report"]
