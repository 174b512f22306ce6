"""The kinds of scan. Each is one record, and `table` lists them."""
