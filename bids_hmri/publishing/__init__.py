"""The one place that turns results into files: their names, sidecars, tables and previews."""
