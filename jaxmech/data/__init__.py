"""The one reader of users' tables, arrays and labels, and the way back to xarray."""
