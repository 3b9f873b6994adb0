"""Run files, and the tables and laboratory units in them.

A run file becomes a device in four steps:

1. `document.py` reads its TOML into nested dictionaries, called a document.
2. `schema.py` checks that its keys are known and complete.
3. `resolve.py` converts each value to a bare number in the device's units, and reads its tables.
4. `sites.py` builds the Hamiltonian and the leads, and `run_file.py` adds the table `[run]`.

A table's file is cut into cells by `tables.py`. Then `headers.py` and `preamble.py` read the text
around its numbers, `channels.py` chooses the columns, and `table_units.py` converts them.
"""
