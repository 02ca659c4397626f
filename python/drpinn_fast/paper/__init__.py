"""The paper's three experiments: their problems, recipes, diagnostics, tables and figures."""
