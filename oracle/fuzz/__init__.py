"""A seeded fuzzer of nested SQL, with DuckDB as its oracle and PostgreSQL to settle disputes."""
