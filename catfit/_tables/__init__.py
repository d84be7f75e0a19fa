"""Tests, measures and adjustments of tables, which return no model."""
