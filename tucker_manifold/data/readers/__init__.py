"""Files and tables in, saved fits out."""
