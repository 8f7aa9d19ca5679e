"""Random dashboards, dragged on DuckDB and KnapDB alike, with changes in between."""
