"""Saving and loading: a versioned .npz file, and one schema that declares each field in it.

The machinery knows nothing of models:

- `archive` writes the file atomically, and reads its entries safely.
- `schema` has the one writer and the one reader, which work from the declarations.
- `fields` has the kinds of field, and `checks` the usual requirements on their values.

The declarations are split by subject:

- `model`: the fitted parameters, and the reports of how they were found.
- `stream`: the sums and rows from which `partial_fit` goes on.
- `channels`: the names of the channels, or the grid of a field.
- `estimator`, `monitor` and `forecaster`: the three kinds of file, which `files` chooses among.

To save a new attribute, add one field to the schema of the class that has it, for example

    Array("median", "model/median", shape=("n_channels",), default=None, omit_default=True)

The writer reads the attribute of that name, and the reader passes it to the constructor as a
keyword. The `default` is what earlier files mean by lacking it, and `omit_default` leaves it out of
new files where it is None. docs/saving.md lists the other steps, and says when the format's
version must rise.

A field's name follows the attribute, and may be changed with it. Its `entry`, `key` and `folder`
are the file format, and must never change. A header field without a `key` is stored under its
name, so give it the old name as its `key` when you rename it.
"""
