"""What commands write to a terminal: tables, progress and logs."""
