"""Files in and out: results, catalogues and exchange formats."""
