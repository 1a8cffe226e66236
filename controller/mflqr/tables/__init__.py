"""Tables as people save them: text, cells, numbers, column names and times."""
